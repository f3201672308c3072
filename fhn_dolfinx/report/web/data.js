// The page's content, unpacked. See viewer.py.

const GAP = 65535;
const content = JSON.parse(document.getElementById("content").textContent);

function numbersOf(text) {
  const letters = atob(text);
  const numbers = new Uint16Array(letters.length / 2);
  for (let i = 0; i < numbers.length; i++) {
    numbers[i] = letters.charCodeAt(2 * i) | (letters.charCodeAt(2 * i + 1) << 8);
  }
  return numbers;
}

function unpacked({ low, step, levels }) {
  return Float64Array.from(numbersOf(levels), (level) => (level === GAP ? NaN : low + step * level));
}

// Plotly reads tags in its labels.
function asText(label) {
  return label.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
}

function rounded(number) {
  return Number(number.toPrecision(5));
}

const mesh = {
  points: content.points.map(unpacked),
  box: content.points.map(({ low, step }) => [low, low + step * (GAP - 1)]),
  corners: content.corners,
  cells: numbersOf(content.cells),
  skin: numbersOf(content.skin),
};
const paths = content.paths.map((path) => ({
  ...path,
  halfFrames: numbersOf(path.halfFrames),
  points: path.points.map(unpacked),
}));
