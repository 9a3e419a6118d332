"use strict";
const CROWDED = 1000; // nodes
const LISTED = 10; // buses in the table

function setPaths(trace, paths) {
  [trace.x, trace.y, trace.marker.size] = ["x", "y", "size"].map((key) => paths.flatMap((path) => path[key]));
}

// What the controls choose: a value for each node, null where it has none, with the overloads and columns that go with it.
function chosenLayer() {
  const { layers, phases, units, names, overloads } = page.map;
  if (byId("layer").value !== "") return { columns: {}, ...layers[byId("layer").value] };
  const [hour, power, phase] = [byId("hour").selectedIndex, byId("power").value, byId("phase")?.value ?? ""];
  const parts = phases[phase][power].map(({ [hour]: stored }) => {
    const values = names.map(() => null);
    phases[phase].nodes.forEach((node, k) => (values[node] = Array.isArray(stored) ? stored[k] : stored));
    return values;
  });
  return {
    label: phase ? `LMV, phase ${phase}` : "LMV",
    unit: units[power],
    values: parts[0].map((energy, node) => (energy === null ? null : parts.reduce((sum, part) => sum + part[node], 0))),
    base: parts[0].find((energy) => energy !== null),
    columns: Object.fromEntries(page.charts.parts.data.map(({ name }, k) => [name, parts[k]])),
    links: page.map.links[page.map.season[hour]],
    overloaded: overloads.filter(([, on, hours]) => hours.includes(hour) && (!phase || on === phase)).map(([asset]) => asset),
  };
}

// List the buses that match the search, or else those at the end of the scale that matters. Return the matches.
function showBuses({ label, unit, values, base = 0, columns, note, lowest_first }) {
  const [names, sought] = [page.map.names, byId("find-bus").value.trim().toLowerCase()];
  const isExact = (node) => names[node].toLowerCase().split(/ \(node |^node |\)$/).includes(sought);
  const weight = (node) => (values[node] === null ? -Infinity : lowest_first ? -values[node] : Math.abs(values[node] - base));
  const matches = [...names.keys()].filter((node) => names[node].toLowerCase().includes(sought));
  matches.sort((one, other) => (sought && isExact(other) - isExact(one)) || weight(other) - weight(one) || 0);
  const listed = matches.slice(0, LISTED);
  const table = { Bus: names, [`${label} (${unit})`]: values, ...columns, ...(note && { "Limited by": note }) };
  const className = (cells) => (cells === names || cells === note ? "text" : "");
  const cell = (value) => (typeof value === "number" ? written(value, unit === "p.u." ? 4 : 2) : (value ?? "none"));
  byId("bus-table").replaceChildren();
  const headers = Object.entries(table).map(([textContent, cells]) => element("th", { textContent, scope: "col", className: className(cells) }));
  byId("bus-table").createTHead().insertRow().append(...headers);
  const body = byId("bus-table").createTBody();
  for (const node of listed) {
    body.insertRow().append(...Object.values(table).map((cells) => element("td", { textContent: cell(cells[node]), className: className(cells) })));
  }
  const order = lowest_first ? "lowest" : "highest";
  byId("bus-count").textContent = matches.length ? `Buses: ${listed.length} of ${written(matches.length)}, the ${order} first` : "No bus matches";
  return sought ? listed : [];
}

function showMap() {
  const layer = chosenLayer();
  const { label, unit, values, base } = layer;
  const [found, choices] = [showBuses(layer), all("#map-controls select").map((select) => select.selectedIndex)];
  for (const part of all(".hourly")) part.hidden = byId("layer").value !== "";
  draw("map", page.charts.map, [choices, found], ({ data: [links, overloaded, nodes, , marked] }) => {
    Object.assign(links, layer.links);
    setPaths(overloaded, layer.overloaded.map((asset) => page.map.paths[asset]));
    [marked.x, marked.y] = [nodes.x, nodes.y].map((along) => found.map((node) => along[node]));
    const showscale = values.some((value) => value !== null);
    if (showscale) nodes.x = nodes.x.map((x, node) => (values[node] === null ? null : x));
    const colorbar = { title: { text: plain(`${label} (${unit})`), side: "right" }, thickness: 12, tickformat: ",~f" };
    Object.assign(nodes.marker, { color: values, colorbar, showscale, opacity: 1 });
    if (layer.note) nodes.text = nodes.text.map((name, node) => `${name}<br>${plain(layer.note[node])}`);
    nodes.hovertemplate = `%{text}<br>%{marker.color:,.${unit === "p.u." ? 4 : 1}f} ${plain(unit)}<extra></extra>`;
    if (values.length > CROWDED) [overloaded.zorder, nodes.marker.line.width] = [1, 0];
    if (values.length > CROWDED && !layer.lowest_first) {
      // Among thousands of small dots, the few that are worth most would be lost.
      const beyond = values.map((value) => Math.abs((value ?? base ?? 0) - (base ?? 0)));
      const [most, size] = [beyond.reduce((a, b) => Math.max(a, b), 1), nodes.marker.size];
      const areFew = beyond.filter((value) => value > most / 10).length <= beyond.length / 10;
      if (areFew) nodes.marker.size = beyond.map((value) => size + 12 * Math.sqrt(value / most) * (value > most / 50));
    }
  });
  if (!page.charts.parts) return;
  draw("parts", page.charts.parts, choices, ({ data, layout }) => {
    for (const part of data) Object.assign(part, { y: layer.columns[part.name], hovertext: page.charts.map.data[2].text });
    layout.yaxis.title.text = plain(`${label} (${unit})`);
  });
}

// The screen has the outage that is chosen, and paper every one.
function showOutages() {
  const { nodes, views } = page.outages;
  const drawView = (id, number) =>
    draw(id, page.charts.restored, [number], ({ data: [, overloaded, ties, ...dots] }) => {
      const { supply, lines, marks } = views[number];
      const supplied = (digit) => Object.fromEntries(Object.entries(nodes).map(([key, of]) => [key, of.filter((_, bus) => supply[bus] === digit)]));
      [overloaded, ties].forEach((trace, k) => setPaths(trace, [lines[k]]));
      [...["0", "1", "2"].map(supplied), ...marks].forEach((points, k) => Object.assign(dots[k], points));
    });
  drawView("restored", byId("outage").selectedIndex);
  views.forEach((_, number) => drawView(`restored-${number}`, number));
}
