// Cuts, level lines and pixels of a mesh of simplices.

// The triangles that are left of a solid, or a surface, below a plane. Each of their points lies
// between two of the mesh's, so `at` carries any values over.
function shell(heights) {
  const from = [], to = [], shares = [], triangles = [], known = new Map();
  function point(a, b = a) {
    const key = a * GAP + b;
    if (!known.has(key)) {
      known.set(key, from.length);
      from.push(a);
      to.push(b);
      shares.push(a === b ? 0 : heights[a] / (heights[a] - heights[b]));
    }
    return known.get(key);
  }
  function polygon(...points) {
    for (let i = 2; i < points.length; i++) triangles.push(points[0], points[i - 1], points[i]);
  }
  function each(simplices, size, visit) {
    for (let start = 0; start < simplices.length; start += size) {
      const below = [], above = [];
      for (let i = start; i < start + size; i++) {
        (heights && heights[simplices[i]] > 0 ? above : below).push(simplices[i]);
      }
      visit(below, above);
    }
  }

  each(mesh.corners === 4 ? mesh.skin : mesh.cells, 3, ([a, b, c], [p, q]) => {
    if (c !== undefined) polygon(point(a), point(b), point(c));
    else if (b !== undefined) polygon(point(a), point(b), point(b, p), point(a, p));
    else if (a !== undefined) polygon(point(a), point(a, p), point(a, q));
  });
  if (heights && mesh.corners === 4) {
    each(mesh.cells, 4, (below, above) => {
      const [a, b] = below, [p, q] = above;
      if (below.length === 2) polygon(point(a, p), point(a, q), point(b, q), point(b, p));
      else polygon(...below.flatMap((low) => above.map((high) => point(low, high))));
    });
  }
  const at = (values) => Float64Array.from(from, (a, i) => values[a] + shares[i] * (values[to[i]] - values[a]));
  return { triangles, points: mesh.points.map(at), at };
}

// Coordinates of the lines at each multiple of `interval`, with gaps between their pieces.
function isolines(points, triangles, values, interval) {
  const lines = points.map(() => []);
  for (let start = 0; interval && start < triangles.length; start += 3) {
    const corners = [0, 1, 2].map((i) => triangles[start + i]);
    const own = corners.map((corner) => values[corner]);
    const first = Math.floor(Math.min(...own) / interval) + 1;
    for (let level = first * interval; level <= Math.max(...own); level += interval) {
      corners.forEach((a, i) => {
        const b = corners[(i + 1) % 3];
        if (values[a] < level === values[b] < level) return;
        const share = (level - values[a]) / (values[b] - values[a]);
        points.forEach((axis, k) => lines[k].push(axis[a] + share * (axis[b] - axis[a])));
      });
      lines.forEach((line) => line.push(NaN));
    }
  }
  return lines;
}

// For each pixel over the box: the triangle that holds it, and the weights of two corners.
function raster([[x0, x1], [y0, y1]], width, height) {
  const dx = (x1 - x0) / width, dy = (y1 - y0) / height;
  const x = mesh.points[0].map((value) => (value - x0) / dx - 0.5);
  const y = mesh.points[1].map((value) => (value - y0) / dy - 0.5);
  const holders = new Int32Array(width * height).fill(-1);
  const weights = new Float32Array(2 * width * height);
  const { cells } = mesh;
  for (let start = 0; start < cells.length; start += 3) {
    const a = cells[start], b = cells[start + 1], c = cells[start + 2];
    const area = (x[b] - x[a]) * (y[c] - y[a]) - (x[c] - x[a]) * (y[b] - y[a]);
    const left = Math.max(0, Math.ceil(Math.min(x[a], x[b], x[c])));
    const right = Math.min(width - 1, Math.max(x[a], x[b], x[c]));
    const top = Math.min(height - 1, Math.max(y[a], y[b], y[c]));
    for (let row = Math.max(0, Math.ceil(Math.min(y[a], y[b], y[c]))); row <= top; row++) {
      for (let column = left; column <= right; column++) {
        const ofB = ((column - x[a]) * (y[c] - y[a]) - (x[c] - x[a]) * (row - y[a])) / area;
        const ofC = ((x[b] - x[a]) * (row - y[a]) - (column - x[a]) * (y[b] - y[a])) / area;
        if (!(Math.min(ofB, ofC, 1 - ofB - ofC) > -1e-6)) continue;
        const pixel = row * width + column;
        holders[pixel] = start;
        weights[2 * pixel] = ofB;
        weights[2 * pixel + 1] = ofC;
      }
    }
  }
  function at(values) {
    return Array.from({ length: height }, (_, row) => {
      const line = new Float64Array(width).fill(NaN);
      for (let column = 0, pixel = row * width; column < width; column++, pixel++) {
        const start = holders[pixel];
        if (start < 0) continue;
        const a = values[cells[start]], b = values[cells[start + 1]], c = values[cells[start + 2]];
        line[column] = a + weights[2 * pixel] * (b - a) + weights[2 * pixel + 1] * (c - a);
      }
      return line;
    });
  }
  return { grid: { x0: x0 + dx / 2, dx, y0: y0 + dy / 2, dy }, at };
}

// Values along a mesh of lines, with a gap wherever one segment does not continue the last.
function alongLines(values) {
  const line = [];
  for (let start = 0; start < mesh.cells.length; start += 2) {
    if (mesh.cells[start] !== mesh.cells[start - 1]) line.push(NaN, values[mesh.cells[start]]);
    line.push(values[mesh.cells[start + 1]]);
  }
  return line;
}
