// What all of the viewer's plots share. A `view` has the values that are shown, with their label,
// limits and frame.

const GREY = "#d9d9d9";
const PATH_COLOURS = { "tips +1": "red", "tips −1": "orange", filaments: "red" };
const FONT = { family: "system-ui, sans-serif", size: 12, color: "#1b1f24" };
const LEGEND = { orientation: "h", x: 0, y: 1, yanchor: "bottom", bgcolor: "#fff0" };

function configuration(...buttons) {
  return { displaylogo: false, modeBarButtons: [[...buttons, "toImage"]] };
}

function axis(title, more = {}) {
  return { title: { text: asText(title) }, zeroline: false, exponentformat: "e", ...more };
}

function colourAxis(view, more = {}) {
  const title = { text: asText(view.label), side: "right" };
  const colorbar = { title, thickness: 12, outlinewidth: 0, ypad: 0, exponentformat: "e", ...more };
  return { colorscale: "Viridis", cmin: view.limits[0], cmax: view.limits[1], colorbar };
}

function pointing(value) {
  const place = [..."xyz"].slice(0, content.dimension).map((name) => `${name} = %{${name}:.4~g}`);
  return `<b>${value}</b><br>${place.join(", ")}<extra></extra>`;
}

function scatter([x, y, z], more) {
  const kind = content.dimension === 3 ? { type: "scatter3d", z } : { type: "scatter" };
  return { ...kind, x, y, showlegend: false, hoverinfo: "skip", ...more };
}

// A mesh of lines in a plane or in space.
function wires(view, points) {
  const color = alongLines(view.values);
  const marker = { color, coloraxis: "coloraxis", size: content.dimension === 3 ? 3 : 5 };
  const style = { mode: "lines+markers", line: { color: GREY }, marker, hoverinfo: "all" };
  return scatter(points.map(alongLines), { ...style, hovertemplate: pointing("%{marker.color:.4~g}") });
}

// Probes, electrodes, tips and filaments, in their places.
function overlays(view) {
  const size = content.dimension === 3 ? 5 : 9, traces = [];
  for (const [name, points] of Object.entries(content.marks)) {
    if (!points[0].length) continue;
    const symbol = name === "probes" ? "circle" : "diamond";
    const text = content.markNames[name].map(asText);
    const floor = points[0].map(() => view.limits[0]);
    traces.push(scatter(content.dimension === 1 ? [points[0], floor] : points, {
      name, text, showlegend: true, mode: "markers+text", textposition: "top center", hoverinfo: "all",
      textfont: { color: "#d6249f" }, marker: { symbol, size, color: "white", line: { color: "#d6249f", width: 2 } },
      hovertemplate: pointing(`${name.slice(0, -1)} %{text}`),
      ...(content.dimension < 3 && { cliponaxis: false }),
    }));
  }
  for (const { name, stays, halfFrames, points } of paths) {
    const color = PATH_COLOURS[name], now = 2 * view.frame;
    const where = (test) => points.map((along) => along.map((x, i) => (test(halfFrames[i]) ? x : NaN)));
    const present = where((half) => half === now);
    const line = { color, width: stays ? size / 5 + 1 : 7 };
    const shown = stays ? where((half) => half <= now) : present;
    traces.push(scatter(shown, { name, line, mode: "lines", showlegend: true, legendgroup: name }));
    if (stays) traces.push(scatter(present, { mode: "markers", marker: { color, size }, legendgroup: name }));
  }
  return traces;
}
