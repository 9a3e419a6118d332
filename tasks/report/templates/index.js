"use strict";
const PAGE_ROWS = 100; // only these are in the document, however many feeders there are
const byId = (id) => document.getElementById(id);
const { columns, rows: cells, links } = JSON.parse(byId("data").textContent);
const rows = cells.map((row, at) => ({ row, link: links[at], words: row.slice(0, 3).join(" ").toLowerCase() }));
const filled = [...columns.keys()].filter((at) => cells.some((row) => row[at] !== null));
const collator = new Intl.Collator("en", { numeric: true });
const whole = new Intl.NumberFormat("en-US", { maximumFractionDigits: 0 });
const view = { column: columns.findIndex(([header]) => header.startsWith("Saving")), rising: false, first: 0 };

function sort() {
  const { column, rising } = view;
  rows.sort(({ row: { [column]: one } }, { row: { [column]: other } }) => {
    if (one === null || other === null) return (one === null) - (other === null);
    return (rising ? 1 : -1) * (typeof one === "string" ? collator.compare(one, other) : one - other);
  });
}

function show() {
  const sought = byId("find").value.trim().toLowerCase();
  const found = rows.filter(({ words }) => words.includes(sought));
  const shown = found.slice(view.first, view.first + PAGE_ROWS);
  const body = document.createElement("tbody");
  for (const { row, link } of shown) {
    const line = body.insertRow();
    for (const at of filled) {
      const [cell, form] = [line.insertCell(), columns[at][1]];
      const holder = at === 0 && link ? cell.appendChild(Object.assign(document.createElement("a"), { href: link })) : cell;
      holder.textContent = row[at] === null ? "" : typeof form === "number" ? whole.format(row[at]) : row[at];
      cell.className = form;
    }
  }
  byId("ranking").tBodies[0].replaceWith(body);
  filled.forEach((at, position) => {
    const order = at !== view.column ? "none" : view.rising ? "ascending" : "descending";
    byId("ranking").tHead.rows[0].cells[position].setAttribute("aria-sort", order);
  });
  const last = view.first + shown.length;
  byId("count").textContent = found.length ? `Rows ${view.first + 1} to ${last} of ${whole.format(found.length)}` : "No match";
  byId("previous").disabled = view.first === 0;
  byId("next").disabled = last === found.length;
  byId("next").parentNode.hidden = found.length <= PAGE_ROWS;
}

function go(first) {
  view.first = first;
  show();
}

for (const at of filled) {
  const [text, form] = columns[at];
  const header = Object.assign(document.createElement("th"), { className: form, scope: "col" });
  header.append(Object.assign(document.createElement("button"), { textContent: text }));
  header.onclick = () => {
    Object.assign(view, { column: at, rising: view.column === at ? !view.rising : form === "text" });
    sort();
    go(0);
  };
  byId("ranking").tHead.rows[0].append(header);
}
byId("find").oninput = () => go(0);
byId("previous").onclick = () => go(view.first - PAGE_ROWS);
byId("next").onclick = () => go(view.first + PAGE_ROWS);
show();
