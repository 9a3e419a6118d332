"use strict";
const byId = (id) => document.getElementById(id);
const page = JSON.parse(byId("page").textContent);
const config = { responsive: true, displaylogo: false, modeBarButtons: [["toImage", "zoom2d", "pan2d", "resetScale2d"]] };
const draw = (id, figure) => Plotly.react(byId(id), structuredClone(figure.data), structuredClone(figure.layout), config);

function showHour() {
  const { powers, paths, overloaded, wires, season } = page.selector;
  const { map, parts } = page.figures;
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
  draw("map", map);
  draw("parts", parts);
}

function showScenario() {
  Object.entries(page.scenarios[byId("scenario").selectedIndex]).forEach(([id, figure]) => draw(id, figure));
}

// The system's rate depends on the other feeders, so it comes from the study's file and not from this page.
function showSystemRate({ rate, feeders }) {
  const error = Math.max(Math.abs(page.flat.highest - rate), Math.abs(page.flat.lowest - rate));
  const figure = (value) => value.toLocaleString("en-US", { minimumFractionDigits: 2, maximumFractionDigits: 2 });
  const cells = {
    zone: "Flat rate, whole system",
    nodes: `All, on ${feeders.toLocaleString("en-US")} ${feeders === 1 ? "feeder" : "feeders"}`,
    value: figure(rate),
    max_error: figure(error),
  };
  const row = byId("zones-table").tBodies[0].insertRow();
  for (const header of byId("zones-table").tHead.rows[0].cells) {
    Object.assign(row.insertCell(), { className: header.className, textContent: cells[header.dataset.key] ?? "" });
  }
}

if (window.study) {
  byId("outdated").hidden = study.pages[page.name] === document.documentElement.dataset.lmv;
  if (byId("zones-table") && study.rate !== null) showSystemRate(study);
}
if (page.selector) {
  byId("hour").onchange = byId("power").onchange = showHour;
  showHour();
}
if (page.scenarios.length) {
  byId("scenario").onchange = showScenario;
  showScenario();
}
for (const [id, figure] of Object.entries(page.figures)) if (!byId(id).data) draw(id, figure);
