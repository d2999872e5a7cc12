// A click on a chart over time opens that day. A chart can listen only once it has been drawn.
const dayUrl = document.getElementById("day-url")?.dataset.url;

function listen({ currentTarget: chart }) {
  if (!chart.on || chart.classList.contains("dated") || chart.layout.xaxis.type !== "date") return;
  chart.classList.add("dated");
  chart.on("plotly_click", ({ points }) => location.assign(`${dayUrl}&date=${points[0].x}`));
}

if (dayUrl) {
  for (const chart of document.querySelectorAll(".chart")) {
    chart.addEventListener("pointerover", listen);
  }
}
