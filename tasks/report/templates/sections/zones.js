// The system's rate depends on the other feeders, so it comes from the study's file and not from this page.
if (byId("zones-table") && window.study && study.rate !== null) {
  const { rate, feeders } = study;
  const { highest, lowest } = page.scripts.zones;
  const figure = (value) => value.toLocaleString("en-US", { minimumFractionDigits: 2, maximumFractionDigits: 2 });
  const cells = {
    zone: "Flat rate, whole system",
    nodes: `All, on ${feeders.toLocaleString("en-US")} ${feeders === 1 ? "feeder" : "feeders"}`,
    value: figure(rate),
    max_error: figure(Math.max(Math.abs(highest - rate), Math.abs(lowest - rate))),
  };
  const row = byId("zones-table").tBodies[0].insertRow();
  for (const header of byId("zones-table").tHead.rows[0].cells) {
    Object.assign(row.insertCell(), { className: header.className, textContent: cells[header.dataset.key] ?? "" });
  }
}
