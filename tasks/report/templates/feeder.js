"use strict";
const byId = (id) => document.getElementById(id);
const all = (selector) => [...document.querySelectorAll(selector)];
const page = JSON.parse(byId("page").textContent);
const config = { displaylogo: false, modeBarButtons: [["toImage", "zoom2d", "pan2d", "resetScale2d"]] };
const drawnAt = {}; // the size of each chart when it was last drawn

// A hidden chart has no size, and waits until it is shown. Call `redraw` after changing `page.charts`.
function draw(id) {
  const { clientWidth: width, clientHeight: height } = byId(id) ?? {};
  if (!width || drawnAt[id] === `${width} ${height}`) return;
  drawnAt[id] = `${width} ${height}`;
  const { data, layout } = structuredClone(page.charts[id]);
  if (document.body.classList.contains("printing")) layout.font.size = 9;
  else if (width < 450) layout.font.size = 10;
  Plotly.react(byId(id), data, { ...layout, width, height }, config);
}

function redraw(id) {
  delete drawnAt[id];
  draw(id);
}

const drawShown = () => Object.keys(page.charts).forEach(draw);

// The address may name a tab, or anything within one.
function showTab() {
  const target = byId(location.hash.slice(1));
  const shown = target?.closest(".panel") ?? all(".panel")[0];
  for (const panel of all(".panel")) panel.classList.toggle("away", panel !== shown);
  for (const link of all("nav a")) link.ariaCurrent = link.hash === `#${shown.id}` ? "page" : null;
  drawShown();
  if (target && target !== shown) target.scrollIntoView();
  else scrollTo(0, 0);
}

function showScenario(number) {
  for (const choice of all("select.scenario")) choice.selectedIndex = number;
  for (const part of all("[data-scenario]")) part.classList.toggle("away", part.dataset.scenario !== `${number}`);
}

// The browser lays out paper without running scripts, so the page takes the paper's width first.
let folded = [];
function onPaper(printing) {
  if (printing) folded = all("details:not([open]):not(.screen)");
  for (const part of folded) part.open = printing;
  document.body.classList.toggle("printing", printing);
  drawShown();
}

showScenario(0);
for (const choice of all("select.scenario")) {
  choice.onchange = () => {
    showScenario(choice.selectedIndex);
    drawShown();
  };
}
addEventListener("hashchange", showTab);
addEventListener("resize", drawShown);
addEventListener("toggle", drawShown, true);
addEventListener("beforeprint", () => onPaper(true));
addEventListener("afterprint", () => onPaper(false));
if (window.study) byId("outdated").hidden = study.pages[page.name] === document.documentElement.dataset.lmv;
