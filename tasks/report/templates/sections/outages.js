function showOutage() {
  const { nodes, views } = page.scripts.outages;
  const { supply, lines, marks } = views[byId("outage").selectedIndex];
  const supplied = ["0", "1", "2"].map((digit) =>
    Object.fromEntries(Object.entries(nodes).map(([key, all]) => [key, all.filter((_, bus) => supply[bus] === digit)])),
  );
  [...lines, ...supplied, ...marks].forEach((points, k) => Object.assign(page.charts.restored.data[k + 1], points));
  redraw("restored");
}

if (page.scripts.outages) {
  byId("outage-controls").onchange = showOutage;
  showOutage();
}
