// Probes and electrodes against time, with a cursor at the time that is shown.

// A click calls `onChoice` with its time. Returns the function that moves the cursor.
function traces(parent, onChoice) {
  const plots = content.traces.map(({ label, curves }) => {
    const element = parent.appendChild(document.createElement("div"));
    const data = curves.map(({ name, t, y }) => ({ name: asText(name), x: unpacked(t), y: unpacked(y), mode: "lines" }));
    const layout = {
      height: 210, margin: { l: 62, r: 12, t: 26, b: 40 }, font: FONT, hovermode: "x",
      showlegend: true, legend: LEGEND,
      xaxis: axis(content.timeLabel, { hoverformat: ".5~g" }), yaxis: axis(label, { hoverformat: ".4~g" }),
    };
    Plotly.newPlot(element, data, layout, { ...configuration("resetScale2d"), responsive: true });
    element.on("plotly_click", ({ points }) => onChoice(points[0].x));
    return element;
  });
  return (t) => {
    const cursor = { type: "line", x0: t, x1: t, yref: "paper", y0: 0, y1: 1, line: { color: "#d6249f", width: 1.5 } };
    return Promise.all(plots.map((element) => Plotly.relayout(element, { shapes: [cursor] })));
  };
}
