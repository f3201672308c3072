// The picture of a mesh in space.

const EYE = [0.95, -2.25, 1.05];
const LIGHTING = { ambient: 0.72, diffuse: 0.4, specular: 0, fresnel: 0, facenormalsepsilon: 0, vertexnormalsepsilon: 0 };

function hasWebGl() {
  return Boolean(document.createElement("canvas").getContext("webgl"));
}

function space(element) {
  const size = Math.max(...mesh.box.map(([low, high]) => high - low));
  const ranges = mesh.box.map(([low, high], k) => {
    const all = [low, high, ...content.marks.electrodes[k].filter((x) => x > low - size && x < high + size)];
    return [Math.min(...all) - size / 50, Math.max(...all) + size / 50];
  });
  const spans = ranges.map(([low, high]) => high - low);
  // The tissue is in the middle, and gives up only some room to electrodes.
  const scale = 2 / Math.sqrt(Math.hypot(...spans) * Math.hypot(...mesh.box.map(([low, high]) => high - low)));
  const vector = (component) => ({ x: component(0), y: component(1), z: component(2) });
  const aspectratio = vector((k) => scale * spans[k]);
  const middle = mesh.box.map(([low, high], k) => (scale * (low + high - ranges[k][0] - ranges[k][1])) / 2);
  const distance = element.clientWidth < 500 ? 1.3 : 1;
  let body, rim, cutAs, camera = { center: vector((k) => middle[k]), eye: vector((k) => middle[k] + distance * EYE[k]) };

  function tissue(view) {
    const { cut } = view;
    if (cutAs !== (cutAs = JSON.stringify(cut))) {
      const heights = cut && mesh.points[cut.axis].map((place) => cut.sign * (place - cut.position));
      body = shell(heights);
      rim = cut ? isolines(mesh.points, mesh.corners === 4 ? mesh.skin : mesh.cells, heights, 2 * size) : [[], [], []];
    }
    const values = body.at(view.values), known = [[], [], []], unknown = [[], [], []];
    for (let start = 0; start < body.triangles.length; start += 3) {
      const corners = body.triangles.slice(start, start + 3);
      const lists = corners.some((corner) => Number.isNaN(values[corner])) ? unknown : known;
      corners.forEach((corner, k) => lists[k].push(corner));
    }
    const surface = ([i, j, k], more) => ({
      type: "mesh3d", x: body.points[0], y: body.points[1], z: body.points[2], i, j, k,
      visible: i.length > 0, flatshading: true, lighting: LIGHTING, lightposition: { x: 0, y: 0, z: 0 },
      opacity: view.isClear ? 0.2 : 1, ...more,
    });
    const intensity = values.map((value) => (Number.isNaN(value) ? view.limits[0] : value));
    const lines = isolines(body.points, body.triangles, values, view.interval);
    return [
      surface(known, { intensity, coloraxis: "coloraxis", hovertemplate: pointing("%{intensity:.4~g}") }),
      surface(unknown, { color: GREY, hovertemplate: pointing("not reached") }),
      scatter(lines, { mode: "lines", line: { color: "white", width: 3 } }),
      scatter(rim, { mode: "lines", line: { color: "#333", width: 3 } }),
    ];
  }

  return (view) => {
    const width = element.clientWidth, height = Math.min(width, Math.max(0.66 * innerHeight, 320));
    const [xaxis, yaxis, zaxis] = ranges.map((range, k) => axis("xyz"[k], { range: [...range], showspikes: false, nticks: 5 }));
    // The camera that Plotly stores, and reports in its events, lags behind the one in use.
    camera = element._fullLayout?.scene?._scene?.getCamera() ?? camera;
    const layout = {
      width, height, margin: { l: 0, r: 70, t: 26, b: 0, autoexpand: false }, font: FONT, legend: LEGEND,
      coloraxis: colourAxis(view, { x: 1, xpad: 4, len: 0.75 }), uirevision: true,
      scene: { xaxis, yaxis, zaxis, camera, aspectmode: "manual", aspectratio },
    };
    const traces = mesh.corners === 2 ? [wires(view, mesh.points)] : tissue(view);
    const buttons = configuration("tableRotation", "pan3d", "zoom3d", "resetCameraLastSave3d");
    return Plotly.react(element, [...traces, ...overlays(view)], layout, buttons);
  };
}
