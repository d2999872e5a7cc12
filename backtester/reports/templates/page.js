const plots = JSON.parse(document.getElementById("plots").textContent);

// Not Plotly's own resizing, which waits for a timer and so comes too late for a printer.
function draw() {
  for (const [name, { data, layout }] of Object.entries(plots)) {
    const chart = document.getElementById(`chart-${name}`);
    const { clientWidth: width, clientHeight: height } = chart;
    if (chart.layout?.width === width && chart.layout.height === height) continue;
    const sized = { ...structuredClone(layout), width, height };
    Plotly.react(chart, data, sized, { displayModeBar: false });
  }
}

let folded = [];
addEventListener("beforeprint", () => {
  folded = [...document.querySelectorAll("details:not([open])")];
  folded.forEach((details) => (details.open = true));
  document.body.classList.add("printing");
  draw();
});
addEventListener("afterprint", () => {
  folded.forEach((details) => (details.open = false));
  document.body.classList.remove("printing");
  draw();
});
addEventListener("resize", draw);
draw();
