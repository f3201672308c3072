// The picture of a line or of a flat mesh. It needs no WebGL.

const MARGIN = { l: 52, r: 78, t: 30, b: 44, autoexpand: false };
const MOST_SLENDER = 8;

function graph(element) {
  return (view) => {
    const [low, high] = view.limits, room = (high - low) / 20;
    const curve = scatter([mesh.points[0], view.values].map(alongLines), {
      mode: "lines", line: { simplify: false }, hoverinfo: "all", hovertemplate: pointing("%{y:.4~g}"),
    });
    const layout = {
      width: element.clientWidth, height: 340, margin: { ...MARGIN, l: 62, r: 12 }, font: FONT,
      legend: LEGEND, hovermode: "x", uirevision: view.label,
      xaxis: axis("x", { range: [...mesh.box[0]] }),
      yaxis: axis(view.label, { range: [low - room, high + room] }),
    };
    return Plotly.react(element, [curve, ...overlays(view)], layout, configuration("resetScale2d"));
  };
}

// The mesh's box, widened for electrodes that lie nearby.
function roomOnPlane() {
  const size = Math.max(...mesh.box.map(([low, high]) => high - low));
  return [0, 1].map((k) => {
    const margin = mesh.box[k][1] - mesh.box[k][0] > 1e-9 * size ? 0 : size / 50;
    const [low, high] = [mesh.box[k][0] - margin, mesh.box[k][1] + margin];
    const near = content.marks.electrodes[k].filter((x) => x > low - size && x < high + size);
    return [Math.min(low, ...near.map((x) => x - size / 25)), Math.max(high, ...near.map((x) => x + size / 25))];
  });
}

function plane(element) {
  const whole = roomOnPlane();
  const slenderness = (whole[0][1] - whole[0][0]) / (whole[1][1] - whole[1][0]);
  const ratio = Math.min(Math.max(slenderness, 1 / MOST_SLENDER), MOST_SLENDER);
  let pixels, drawnFor;

  function tissue(view, width, height) {
    // Pixels are made for the part that is in sight, so that zooming shows more.
    const sight = ["xaxis", "yaxis"].map((name, k) => element.layout?.[name].range ?? whole[k]);
    if (drawnFor !== (drawnFor = `${sight},${width}`)) pixels = raster(sight, width, height);
    const common = { type: "heatmap", ...pixels.grid, hoverongaps: false };
    const traces = [{ ...common, z: pixels.at(view.values), coloraxis: "coloraxis", hovertemplate: pointing("%{z:.4~g}") }];
    if (view.values.some(Number.isNaN)) {
      const colorscale = [[0, GREY], [1, GREY]], z = pixels.at(view.values.map(() => 0));
      traces.unshift({ ...common, z, colorscale, showscale: false, hoverinfo: "skip" });
    }
    const lines = isolines(mesh.points, mesh.cells, view.values, view.interval);
    return [...traces, scatter(lines, { mode: "lines", line: { color: "white", width: 1 } })];
  }

  return (view) => {
    const across = MARGIN.l + MARGIN.r, down = MARGIN.t + MARGIN.b;
    const height = Math.round(Math.min((element.clientWidth - across) / ratio, 0.6 * innerHeight));
    const width = Math.round(height * ratio);
    const body = mesh.corners === 2 ? [wires(view, mesh.points)] : tissue(view, width, height);
    const layout = {
      width: width + across, height: height + down, margin: MARGIN, font: FONT, legend: LEGEND,
      coloraxis: colourAxis(view, { x: 1, xpad: 8 }), uirevision: true,
      xaxis: axis("x", { range: [...whole[0]], showgrid: false, ticks: "outside" }),
      yaxis: axis("y", { range: [...whole[1]], showgrid: false, ticks: "outside" }),
    };
    return Plotly.react(element, [...body, ...overlays(view)], layout, configuration("resetScale2d"));
  };
}
