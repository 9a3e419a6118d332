function showHour() {
  const { powers, phases, paths, path_phase, overloaded, wires, season } = page.scripts.map;
  const { map, parts } = page.charts;
  const hour = byId("hour").selectedIndex;
  const power = powers[byId("power").value];
  const [lines, thick, nodes] = map.data;
  Object.assign(lines, wires[season[hour]]);
  const phase = byId("phase")?.value;
  const places = (page.scripts.map.places ??= nodes.x);
  const shown = phase ? phases[phase].nodes : [...places.keys()];
  const stored = phase ? { ...power, ...phases[phase][byId("power").value] } : power;
  // A part that is the same at every node is stored as one number. A node that lacks the phase is left out.
  const values = ["energy", "loss", "congestion", "voltage"].map((part) => {
    const [own, all] = [stored[part][hour], places.map(() => null)];
    shown.forEach((node, k) => (all[node] = Array.isArray(own) ? own[k] : own));
    return all;
  });
  nodes.x = places.map((x, node) => (values[0][node] === null ? null : x));
  nodes.marker.color = nodes.x.map((x, node) => (x === null ? null : values.reduce((sum, part) => sum + part[node], 0)));
  if (page.scripts.map.crowded) {
    // Among thousands of small dots, the few that are worth most would be lost.
    const beyond = nodes.marker.color.map((lmv, node) => Math.abs(lmv - values[0][node]));
    const [most, size] = [beyond.reduce((a, b) => Math.max(a, b), 1), (page.scripts.map.size ??= nodes.marker.size)];
    const spread = beyond.filter((lmv) => lmv > most / 10).length > beyond.length / 10;
    nodes.marker.size = spread ? size : beyond.map((lmv) => size + 12 * Math.sqrt(lmv / most) * (lmv > most / 50));
    nodes.marker.opacity = 1;
  }
  const title = `LMV${phase ? `, phase ${phase}` : ""} (${power.unit})`;
  nodes.marker.colorbar = { title: { text: title, side: "right" }, thickness: 12, tickformat: ",~f" };
  nodes.hovertemplate = `%{text}<br>%{marker.color:,.1f} ${power.unit}<extra></extra>`;
  [thick.x, thick.y, thick.marker.size] = ["x", "y", "size"].map((key) =>
    overloaded[hour].filter((branch) => !phase || path_phase[branch] === phase).flatMap((branch) => paths[branch][key]),
  );
  values.forEach((part, number) => (parts.data[number].y = part));
  parts.layout.yaxis.title.text = title;
  redraw("map");
  redraw("parts");
}

if (page.scripts.map) {
  byId("map-controls").onchange = showHour;
  showHour();
}
