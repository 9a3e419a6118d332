"use strict";
const PAGE_ROWS = 100; // only these are in the document, however many feeders there are
const byId = (id) => document.getElementById(id);
const { columns, rows: cells, links, steps, currency } = JSON.parse(byId("data").textContent);
const at = Object.fromEntries(columns.map(([key], position) => [key, position]));
const rows = cells.map((row, rank) => {
  const words = [row[at.feeder], row[at.scenario], row[at.verdict]].join(" ").toLowerCase();
  return { row, rank, link: links[rank], words };
});
const collator = new Intl.Collator("en", { numeric: true });
const written = (value, digits = 0) => value.toLocaleString("en-US", { maximumFractionDigits: digits });
const view = { column: at.net_benefit ?? at.break_even_per_kw_year, rising: false, first: 0 };
const limits = [...document.querySelectorAll("[data-column]")];

// Rows that tie keep the order that they came in: by net benefit, and then by break-even price.
function sort() {
  const { column, rising } = view;
  const compare = ({ row: { [column]: one = null } }, { row: { [column]: other = null } }) => {
    if (one === null || other === null) return (one === null) - (other === null);
    return (rising ? 1 : -1) * (typeof one === "string" ? collator.compare(one, other) : one - other);
  };
  rows.sort((one, other) => compare(one, other) || one.rank - other.rank);
}

function matching() {
  const sought = byId("find").value.trim().toLowerCase();
  const set = limits.filter((input) => input.value !== "");
  const passes = (row) =>
    set.every(({ dataset: { column, least }, value }) => {
      const cell = row[at[column]] ?? null;
      return cell !== null && (least === undefined ? cell <= Number(value) : cell >= Number(value));
    });
  return rows.filter(({ row, words }) => words.includes(sought) && passes(row));
}

function showTable(found) {
  const shown = found.slice(view.first, view.first + PAGE_ROWS);
  const body = document.createElement("tbody");
  for (const { row, link } of shown) {
    const line = body.insertRow();
    columns.forEach(([key, , form], position) => {
      const [cell, value] = [line.insertCell(), row[position]];
      const holder = position === 0 && link ? cell.appendChild(Object.assign(document.createElement("a"), { href: link })) : cell;
      holder.textContent = value === null ? "" : typeof form === "number" ? written(value, Math.abs(value) < 10 ? form : 0) : value;
      cell.className = `${form} ${key}-cell`;
    });
  }
  byId("ranking").tBodies[0].replaceWith(body);
  [...byId("ranking").tHead.rows[0].cells].forEach((header, position) => {
    header.setAttribute("aria-sort", position !== view.column ? "none" : view.rising ? "ascending" : "descending");
  });
  const last = view.first + shown.length;
  byId("count").textContent = found.length ? `Rows ${view.first + 1} to ${last} of ${written(found.length)}` : "No match";
  byId("previous").disabled = view.first === 0;
  byId("next").disabled = last === found.length;
  byId("next").parentNode.hidden = found.length <= PAGE_ROWS;
}

// Plotly reads tags and `%{...}` in its labels.
const plain = (text) => text.replace(/[&<>]/g, (mark) => `&#${mark.charCodeAt(0)};`).replaceAll("%{", "%\u200b{");

function showCurve(found) {
  const feeders = new Set(found.map(({ row }) => row[at.feeder]));
  const own = steps.filter(([feeder]) => feeders.has(feeder));
  const asked = Number(byId("price").value);
  const wins = own.filter(([, price]) => price >= asked);
  const mw = wins.reduce((sum, step) => sum + step[2], 0);
  byId("deferrable").textContent = `${written(mw, mw < 100 ? 2 : 0)} MW on ${written(wins.length)} ${wins.length === 1 ? "feeder" : "feeders"}`;
  if (!window.Plotly) return;
  let total = 0;
  const totals = own.map((step) => (total += step[2]));
  const ends = (values, first, last) => (own.length ? [first, ...values, last] : []);
  const prices = own.map((step) => step[1]);
  const unit = `${plain(currency)}/kW-year`;
  const blue = { color: "#0072b2" };
  const axis = (text, more) => ({ title: { text, standoff: 8 }, automargin: true, gridcolor: "#e8eaec", tickformat: ",~f", ...more });
  const traces = [
    { x: ends(prices, 1.5 * prices[0], Math.min(prices.at(-1), asked || Infinity) / 1.5), y: ends(totals, 0, total), mode: "lines", line: { ...blue, shape: "hv" }, hoverinfo: "skip" },
    {
      x: prices,
      y: totals,
      text: own.map(([feeder]) => plain(feeder)),
      mode: "markers",
      marker: { ...blue, size: own.length > 50 ? 3 : 7 },
      hovertemplate: `%{text}<br>%{y:,.2f} MW at %{x:,.0f} ${unit}<extra></extra>`,
    },
    { x: [asked], y: [mw], mode: "markers", marker: { color: "#d55e00", size: 11 }, hoverinfo: "skip" },
  ];
  const decades = Math.log10(prices[0] / Math.min(prices.at(-1), asked || Infinity));
  const layout = {
    xaxis: axis(`Price of firm DER (${unit})`, { type: "log", dtick: decades > 3 ? 1 : "D2" }),
    yaxis: axis("Deferrable (MW)", { rangemode: "tozero" }),
    margin: { l: 10, r: 10, t: 10, b: 10 },
    font: { family: "system-ui, sans-serif", size: 12, color: "#222222" },
    showlegend: false,
  };
  Plotly.react(byId("curve"), traces, layout, { responsive: true, displaylogo: false, modeBarButtons: [["toImage"]] });
}

function go(first, withCurve = false) {
  const found = matching();
  view.first = first;
  showTable(found);
  if (withCurve && steps.length) showCurve(found);
}

columns.forEach(([, text, form], position) => {
  const header = Object.assign(document.createElement("th"), { className: form, scope: "col" });
  header.append(Object.assign(document.createElement("button"), { textContent: text }));
  header.onclick = () => {
    Object.assign(view, { column: position, rising: view.column === position ? !view.rising : form === "text" });
    sort();
    go(0);
  };
  byId("ranking").tHead.rows[0].append(header);
});
for (const input of document.querySelectorAll("input")) input.oninput = () => go(0, true);
byId("previous").onclick = () => go(view.first - PAGE_ROWS);
byId("next").onclick = () => go(view.first + PAGE_ROWS);
addEventListener("load", () => go(view.first, true)); // the table does not wait for Plotly
go(0, true);
