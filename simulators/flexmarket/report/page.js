// Times come as steps in seconds, and go to plotly as text, which no browser's zone can shift.
function withTimes(key, value) {
  if (!value?.seconds) return value;
  let now = 0;
  return value.seconds.map((step) => {
    now += Math.round(1000 * step);
    return new Date(now).toISOString().slice(0, -1);
  });
}

async function draw(figure) {
  const { data, layout } = JSON.parse(figure.querySelector("script").textContent, withTimes);
  const chart = figure.querySelector(".chart");
  // On a touch screen, a drag has to scroll the page.
  if (matchMedia("(pointer: coarse)").matches) layout.dragmode = false;
  chart.style.height = `${layout.height}px`;
  const height = layout.height;
  delete layout.height;
  await Plotly.newPlot(chart, data, layout, {
    responsive: true,
    displaylogo: false,
    modeBarButtons: [["toImage", "resetScale2d"]],
    toImageButtonOptions: { format: "svg", filename: figure.id, width: null, height: null },
  });
  // A legend of several lines is not to squeeze the panels.
  const legend = chart.querySelector(".legend")?.getBoundingClientRect().height ?? 0;
  if (legend > 35) {
    chart.style.height = `${height + legend - 25}px`;
    await Plotly.relayout(chart, { autosize: true });
  }
}

(async () => {
  for (const figure of document.querySelectorAll("figure")) {
    await new Promise((resume) => setTimeout(resume));
    await draw(figure).catch(console.error);
  }
  document.body.dataset.drawn = "all";
})();
