"use strict";
const page = JSON.parse(byId("page").textContent);
const drawnAs = {}; // each chart's size and choices when it was last drawn

// A hidden chart has no size, and waits until it is shown. `fill` completes the figure for these choices.
function draw(id, figure = page.charts[id], choices = [], fill = () => {}) {
  const state = JSON.stringify([byId(id).clientWidth, byId(id).clientHeight, choices]);
  if (!byId(id).clientWidth || drawnAs[id] === state) return;
  drawnAs[id] = state;
  fill((figure = structuredClone(figure)));
  plot(id, figure);
}

function show() {
  // The address may name a tab, or anything within one.
  const tab = byId(location.hash.slice(1))?.closest(".panel") ?? all(".panel")[0];
  for (const panel of all(".panel")) panel.classList.toggle("away", panel !== tab);
  for (const link of all("nav a")) link.ariaCurrent = link.hash === `#${tab.id}` ? "page" : null;
  const scenario = byId("scenario")?.selectedIndex ?? 0;
  for (const part of all("[data-scenario]")) part.classList.toggle("away", Number(part.dataset.scenario) !== scenario);
  if (page.map) showMap();
  if (page.outages) showOutages();
  for (const id in page.charts) if (!["map", "parts", "restored"].includes(id)) draw(id);
}

function showTab() {
  show();
  const target = byId(location.hash.slice(1));
  if (target && !target.matches(".panel")) target.scrollIntoView();
  else scrollTo(0, 0);
}

if (window.study) byId("outdated").hidden = study.pages[page.name] === document.documentElement.dataset.lmv;
// The system's rate depends on the other feeders, so it comes from the study's file and not from this page.
if (page.flat_rate && window.study?.rate != null) {
  const { rate, feeders } = study;
  const cells = {
    zone: "Flat rate, whole system",
    nodes: `All, on ${written(feeders)} ${feeders === 1 ? "feeder" : "feeders"}`,
    value: written(rate, 2),
    max_error: written(Math.max(Math.abs(page.flat_rate.highest - rate), Math.abs(page.flat_rate.lowest - rate)), 2),
  };
  const cell = ({ className, dataset }) => element("td", { className, textContent: cells[dataset.key] ?? "" });
  byId("zones-table").tBodies[0].insertRow().append(...all("#zones-table th").map(cell));
}
addEventListener("hashchange", showTab);
follow(show);
showTab();
