// The controls.

const FRAME_MILLISECONDS = 90;
const byId = (id) => document.getElementById(id);

function chosenCut() {
  if (byId("normal").value === "") return null;
  const axis = Number(byId("normal").value), [low, high] = mesh.box[axis];
  const position = low + ((high - low) * byId("position").value) / byId("position").max;
  // At first, the side that faces the camera goes.
  return { axis, position, sign: (axis === 1) === byId("flip").checked ? 1 : -1 };
}

function startViewer() {
  const [picture, slider, play] = ["picture", "time", "play"].map(byId);
  const last = content.times.length - 1;
  byId("viewer").hidden = byId("last").hidden = false;
  byId("last").append(byId("still"));
  const draw = [graph, plane, space][content.dimension - 1](picture);
  let frame = content.layers[0].opening, wave = 0;
  let timer = null, isDrawing = false, isStale = false, isHeld = false;
  const layer = () => content.layers[byId("layer").selectedIndex];

  const moveCursor = traces(byId("traces"), (t) => {
    const distances = content.times.map((time) => Math.abs(time - t));
    frame = distances.indexOf(Math.min(...distances));
    setPlaying(false);
    update();
  });

  function view() {
    const { label, isMap, frames, limits, ranges, intervals } = layer();
    const own = isMap ? { limits: ranges[wave], interval: intervals[wave], frame: last } : { limits, frame };
    const values = unpacked(frames[isMap ? wave : frame]);
    return { label, values, cut: chosenCut(), isClear: byId("clear").checked, ...own };
  }

  function showControls() {
    const { isMap, frames } = layer(), cut = chosenCut();
    slider.max = frames.length - 1;
    slider.value = isMap ? wave : frame;
    slider.disabled = play.disabled = frames.length < 2;
    byId("moment").value = isMap ? `wave ${wave}` : `t = ${rounded(content.times[frame])} ${content.timeUnit}`;
    byId("plane").value = cut ? `${"xyz"[cut.axis]} = ${Number(cut.position.toPrecision(3))}` : "";
    byId("position").disabled = byId("flip").disabled = !cut;
  }

  // Changes that come during a drawing, or while the picture is being turned, are drawn as one.
  async function update() {
    showControls();
    isStale = true;
    if (isDrawing || isHeld) return;
    isDrawing = true;
    picture.ariaBusy = "true";
    while (isStale && !isHeld) {
      isStale = false;
      await Promise.all([draw(view()), moveCursor(content.times[frame])]);
      await new Promise(requestAnimationFrame);
    }
    isDrawing = false;
    picture.ariaBusy = "false";
  }

  function moveTo(index) {
    if (layer().isMap) wave = index;
    else frame = index;
    update();
  }

  function setPlaying(isOn) {
    clearInterval(timer);
    const advance = () => isDrawing || isHeld || moveTo((Number(slider.value) + 1) % layer().frames.length);
    timer = isOn ? setInterval(advance, FRAME_MILLISECONDS * (layer().isMap ? 8 : 1)) : null;
    play.textContent = isOn ? "Pause" : "Play";
  }

  content.layers.forEach(({ label }) => byId("layer").add(new Option(label)));
  byId("cutting").hidden = content.dimension < 3 || mesh.corners < 3;
  byId("clear").checked = paths.some(({ stays }) => !stays);
  byId("normal").value = mesh.corners === 4 && !byId("clear").checked ? "1" : "";

  play.onclick = () => setPlaying(!timer);
  slider.oninput = () => {
    setPlaying(false);
    moveTo(Number(slider.value));
  };
  byId("layer").onchange = () => {
    if (layer().isMap) setPlaying(false);
    update();
  };
  byId("cutting").oninput = byId("cutting").onchange = window.onresize = update;
  picture.addEventListener("pointerdown", () => (isHeld = true), true);
  for (const end of ["pointerup", "pointercancel"]) {
    // Plotly must first have finished the gesture.
    window.addEventListener(end, () => setTimeout(() => {
      isHeld = false;
      if (isStale) update();
    }, 50), true);
  }
  update();
  if (content.dimension === 2) picture.on("plotly_relayout", update);
}

if (content.dimension < 3 || hasWebGl()) {
  startViewer();
} else {
  byId("no-webgl").hidden = false;
  traces(byId("traces"), () => {});
}
