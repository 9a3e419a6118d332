const PAGE_ROWS = 100; // only these are on the screen, however many feeders there are
const { columns, rows: cells, links, facilities, steps, currency } = JSON.parse(byId("data").textContent);
const at = Object.fromEntries(columns.map(([key], position) => [key, position]));
const rows = cells.map((row, rank) => {
  const words = [row[at.feeder], row[at.scenario], row[at.verdict]].join(" ").toLowerCase();
  return { row, rank, words, link: links[rank], holds: facilities[rank].filter((name) => name !== row[at.feeder]) };
});
const collator = new Intl.Collator("en", { numeric: true });
const view = history.state ?? { column: at.net_benefit ?? at.lnba_per_kw_year ?? null, rising: false, first: 0, sorted: false };

// Rows that tie keep the order that they came in, which is the ranking's.
function inOrder(one, other) {
  const [a, b] = [one.row[view.column] ?? null, other.row[view.column] ?? null];
  if (!view.sorted || a === b) return one.rank - other.rank;
  if (a === null || b === null) return (a === null) - (b === null);
  return (view.rising ? 1 : -1) * (typeof a === "string" ? collator.compare(a, b) : a - b);
}

// A row matches by its own words, or by a facility that it holds, such as a feeder under a bank.
function matching() {
  const sought = byId("find").value.trim().toLowerCase();
  const limits = all("[data-column]").filter((input) => input.value !== "");
  const passes = (row) =>
    limits.every(({ dataset: { column, least }, value }) => {
      const cell = row[at[column]] ?? null;
      return cell !== null && (least === undefined ? cell <= Number(value) : cell >= Number(value));
    });
  return rows
    .map((entry) => ({ ...entry, holds: sought ? entry.holds.filter((name) => name.toLowerCase().includes(sought)) : [] }))
    .filter(({ row, words, holds }) => (words.includes(sought) || holds.length) && passes(row))
    .sort(inOrder);
}

function showTable(found) {
  if (view.first >= found.length) view.first = 0;
  const [first, last] = isPrinting() ? [0, found.length] : [view.first, Math.min(view.first + PAGE_ROWS, found.length)];
  const body = element("tbody");
  for (const { row, link, holds } of found.slice(first, last)) {
    const line = body.insertRow();
    columns.forEach(([key, , form], position) => {
      const textContent = row[position] === null ? "" : typeof form === "number" ? written(row[position], form) : row[position];
      line.append(element("td", { textContent, className: `${form} ${key}-cell` }));
    });
    if (link) line.cells[0].replaceChildren(element("a", { href: link, textContent: row[0] }));
    if (holds.length) line.cells[0].append(element("div", { className: "aside", textContent: `has ${holds.slice(0, 5).join(", ")}` }));
  }
  byId("ranking").tBodies[0].replaceWith(body);
  all("#ranking th").forEach((header, position) => {
    header.ariaSort = position !== view.column ? "none" : view.rising ? "ascending" : "descending";
  });
  byId("count").textContent = found.length ? `Rows ${first + 1} to ${last} of ${written(found.length)}` : "No match";
  byId("previous").disabled = first === 0;
  byId("next").disabled = last === found.length;
  byId("next").parentNode.hidden = last - first === found.length;
}

function showCurve(found) {
  const feeders = new Set(found.map(({ row }) => row[at.feeder]));
  const shown = steps.filter(([feeder]) => feeders.has(feeder));
  const asked = Number(byId("price").value);
  const wins = shown.filter(([, price]) => price >= asked);
  const mw = wins.reduce((sum, step) => sum + step[2], 0);
  byId("deferrable").textContent = `${written(mw, mw < 100 ? 2 : 0)} MW on ${written(wins.length)} ${wins.length === 1 ? "feeder" : "feeders"}`;
  if (!window.Plotly) return; // the table does not wait for it
  let total = 0;
  const [totals, prices] = [shown.map((step) => (total += step[2])), shown.map((step) => step[1])];
  const ends = (values, first, last) => (shown.length ? [first, ...values, last] : []);
  const [unit, color, least] = [`${plain(currency)}/kW-year`, "#0072b2", Math.min(prices.at(-1), asked || Infinity)];
  const hover = { text: shown.map(([feeder]) => plain(feeder)), hovertemplate: `%{text}<br>%{y:,.2f} MW at %{x:,.0f} ${unit}<extra></extra>` };
  const data = [
    { x: ends(prices, 1.5 * prices[0], least / 1.5), y: ends(totals, 0, total), mode: "lines", line: { color, shape: "hv" }, hoverinfo: "skip" },
    { x: prices, y: totals, mode: "markers", marker: { color, size: shown.length > 50 ? 3 : 7 }, ...hover },
    { x: [asked], y: [mw], mode: "markers", marker: { color: "#d55e00", size: 11 }, hoverinfo: "skip" },
  ];
  const xaxis = { title: { text: `Price of firm DER (${unit})` }, type: "log", dtick: prices[0] / least > 1000 ? 1 : "D2", tickformat: ",~f" };
  plot("curve", { data, layout: { xaxis, yaxis: { title: { text: "Deferrable (MW)" } }, showlegend: false } });
}

function show() {
  const found = matching();
  showTable(found);
  if (steps.length) showCurve(found);
}

// The order and the page are kept in the browser's history, so that going Back finds them.
function go(change) {
  history.replaceState(Object.assign(view, change), "");
  showTable(matching());
}

columns.forEach(([, textContent, form], column) => {
  const header = byId("ranking").tHead.rows[0].appendChild(element("th", { className: form, scope: "col" }));
  header.append(element("button", { textContent }));
  header.onclick = () => go({ column, rising: view.column === column ? !view.rising : form === "text", first: 0, sorted: true });
});
byId("previous").onclick = () => go({ first: view.first - PAGE_ROWS });
byId("next").onclick = () => go({ first: view.first + PAGE_ROWS });
byId("filters").oninput = () => (view.first = 0);
follow(show);
