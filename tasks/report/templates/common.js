"use strict";
const byId = (id) => document.getElementById(id);
const all = (selector) => [...document.querySelectorAll(selector)];
const element = (tag, properties) => Object.assign(document.createElement(tag), properties);
const written = (value, digits = 0) =>
  value.toLocaleString("en-US", { minimumFractionDigits: digits, maximumFractionDigits: digits, roundingMode: "halfEven" });
// Plotly reads tags and `%{...}` in its labels.
const plain = (text) => text.replace(/[&<>]/g, (mark) => `&#${mark.charCodeAt(0)};`).replaceAll("%{", "%\u200b{");
const isPrinting = () => document.body.classList.contains("printing");

function plot(id, { data, layout }) {
  const { clientWidth: width, clientHeight: height } = byId(id);
  const axis = { automargin: true, gridcolor: "#e8eaec", title: { standoff: 8 } };
  const style = {
    xaxis: axis,
    yaxis: { ...axis, rangemode: "tozero", exponentformat: "none", separatethousands: true },
    barmode: "relative",
    margin: { l: 10, r: 10, t: 10, b: 10 },
    font: { family: "system-ui, sans-serif", size: isPrinting() ? 9 : width < 450 ? 10 : 12, color: "#222222" },
    legend: { orientation: "h", x: 0, y: 1.02, yanchor: "bottom", traceorder: "normal" },
  };
  const config = { displaylogo: false, modeBarButtons: [["toImage", "zoom2d", "pan2d", "resetScale2d"]] };
  Plotly.react(byId(id), data, { ...layout, width, height, template: { layout: style } }, config);
}

// `show` draws the page from its controls alone. Going Back restores them with no event but `pageshow`.
// The browser lays out paper without running scripts, so the page takes the paper's width first.
function follow(show) {
  for (const event of ["input", "pageshow", "resize"]) addEventListener(event, show);
  let folded = [];
  for (const [event, printing] of [["beforeprint", true], ["afterprint", false]]) {
    addEventListener(event, () => {
      if (printing) folded = all("details:not([open]):not(.screen)");
      for (const part of folded) part.open = printing;
      document.body.classList.toggle("printing", printing);
      show();
      for (const table of all("table")) table.style.zoom = "";
      // A table that is too wide for the paper shrinks, since to break its names would change them.
      if (printing) for (const table of all("table")) table.style.zoom = Math.min(1, (0.98 * table.parentNode.clientWidth) / table.offsetWidth || 1);
    });
  }
  show();
}
