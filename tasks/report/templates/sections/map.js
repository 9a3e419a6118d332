function showHour() {
  const { powers, paths, overloaded, wires, season } = page.scripts.map;
  const { map, parts } = page.charts;
  const hour = byId("hour").selectedIndex;
  const power = powers[byId("power").value];
  const [lines, thick, nodes] = map.data;
  Object.assign(lines, wires[season[hour]]);
  // A part that is the same at every node is stored as one number.
  const values = ["energy", "loss", "congestion", "voltage"].map((part) =>
    Array.isArray(power[part][hour]) ? power[part][hour] : nodes.x.map(() => power[part][hour]),
  );
  nodes.marker.color = nodes.x.map((_, node) => values.reduce((sum, part) => sum + part[node], 0));
  nodes.marker.colorbar = { title: { text: `LMV (${power.unit})`, side: "right" }, thickness: 12, tickformat: ",~f" };
  nodes.hovertemplate = `%{text}<br>%{marker.color:,.1f} ${power.unit}<extra></extra>`;
  [thick.x, thick.y, thick.marker.size] = ["x", "y", "size"].map((key) =>
    overloaded[hour].flatMap((branch) => paths[branch][key]),
  );
  values.forEach((part, number) => (parts.data[number].y = part));
  parts.layout.yaxis.title.text = `LMV (${power.unit})`;
  redraw("map");
  redraw("parts");
}

if (page.scripts.map) {
  byId("map-controls").onchange = showHour;
  showHour();
}
