// Mouse, touch and keys change `state`.

const WHEEL_STEP = 40;  // pixels to a slice. A wheel's notch is more, and moves one too.
const MOST_ZOOM = Math.max(2, Math.max(...layout.shape) / 8);

function goTo(cut, place) {
  state.place = place.map((number, i) => i === cut.axis ? state.place[i] : number);
  state.activeAxis = cut.axis;
  if (state.isMeasuring && state.measurement.axis === cut.axis) state.measurement.end = place;
}

// The other cuts bring the crosshairs into view.
function follow(axes) {
  for (const cut of cuts) {
    const view = viewOf(cut, state, 1);
    for (const axis of [cut.down, cut.across].filter(each => axes.includes(each))) {
      const at = view.at(axis, state.place[axis]);
      if (at < 0.03 || at > 0.97) state.middle[axis] = state.place[axis];
    }
  }
}

function goThrough(axis, steps) {
  const held = volumes[0][0].axes[axis];
  state.place[axis] = numberAt(held, clamp(nearestIndex(held, state.place[axis]) + steps, 0, held.count - 1));
  state.activeAxis = axis;
  follow([axis]);
}

// About a point {cut, x, y} that stays where it is, or else about the crosshairs.
function zoom(factor, about) {
  const before = about && viewOf(about.cut, state, 1);
  const fixed = about ? [[about.cut.across, about.x], [about.cut.down, about.y]] : [];
  const numbers = fixed.map(([axis, at]) => before.number(axis, at));
  state.zoom = clamp(state.zoom * factor, 1, MOST_ZOOM);
  state.middle = [...state.place];
  fixed.forEach(([axis, at], i) =>
    state.middle[axis] = numbers[i] - (at - 0.5) / viewOf(about.cut, state, 1).scale(axis));
}

function pan(cut, right, down) {
  const view = viewOf(cut, state, 1);
  for (const [axis, moved] of [[cut.across, right], [cut.down, down]]) {
    state.middle[axis] = view.middle(axis) - moved / view.scale(axis);
  }
}

function beginMeasuring(cut, tool) {
  const place = snapped(blocksOf(cut.axis)[0], state.place);
  endMeasuring();
  state.earlier = state.measurement;
  Object.assign(state, {tool, isMeasuring: true, measurement: {tool, axis: cut.axis, start: place, end: place}});
}

// One that has no extent, or was not meant, gives way to the one before it.
function endMeasuring(isMeant = true) {
  if (!state.isMeasuring) return;
  if (!isMeant || lengthOf(state.measurement) === 0) state.measurement = state.earlier;
  state.isMeasuring = false;
}

const isMeasuringTool = () => state.tool === "line" || state.tool === "area";

function pointOf(cut, event) {
  const box = cut.canvas.getBoundingClientRect();
  return {cut, x: (event.clientX - box.left) / box.width, y: (event.clientY - box.top) / box.height};
}

function listenToPointers(cut) {
  const pressed = new Map(), {canvas} = cut;
  let isPinching = false, wheeled = 0;
  // A finger may be scrolling the page, so it points only when it is lifted.
  const waits = event => event.pointerType === "touch" && state.tool === "point";
  canvas.onpointerdown = event => {
    if (event.button !== 0) return;
    canvas.setPointerCapture(event.pointerId);
    pressed.set(event.pointerId, pointOf(cut, event));
    isPinching = pressed.size > 1;
    endMeasuring(!isPinching);
    if (isPinching || waits(event) || state.tool === "move") return;
    goTo(cut, placeUnder(pointOf(cut, event)));
    if (isMeasuringTool()) beginMeasuring(cut, state.tool);
    show();
  };
  canvas.onpointermove = event => {
    const now = pointOf(cut, event), before = pressed.get(event.pointerId);
    pointer = event.pointerType === "touch" ? null : now;
    if (!before) return showValue();
    pressed.set(event.pointerId, now);
    const other = [...pressed.values()].find(point => point !== now);
    if (other) {
      const apart = point => Math.hypot(point.x - other.x, point.y - other.y) + 1e-6;
      zoom(apart(now) / apart(before), {cut, x: (now.x + other.x) / 2, y: (now.y + other.y) / 2});
      pan(cut, (now.x - before.x) / 2, (now.y - before.y) / 2);
    } else if (state.tool === "move") {
      pan(cut, now.x - before.x, now.y - before.y);
    } else if (!isPinching && !waits(event)) {
      goTo(cut, placeUnder(now));
    }
    show();
  };
  canvas.onpointerup = canvas.onpointercancel = event => {
    const points = event.type === "pointerup" && !isPinching && state.tool !== "move";
    if (!pressed.delete(event.pointerId)) return;
    if (points) goTo(cut, placeUnder(pointOf(cut, event)));
    endMeasuring(points);
    show();
  };
  canvas.onpointerleave = () => {
    pointer = null;
    showValue();
  };
  canvas.onwheel = event => {
    if (!event.ctrlKey && layout.shape[cut.axis] === 1) return;
    event.preventDefault();
    pointer = pointOf(cut, event);
    const pixels = event.deltaY * (event.deltaMode === WheelEvent.DOM_DELTA_PIXEL ? 1 : WHEEL_STEP);
    if (event.ctrlKey) {
      zoom(2 ** clamp(-pixels / 100, -0.5, 0.5), pointer);
    } else if (Math.abs(wheeled += pixels) >= WHEEL_STEP) {
      goThrough(cut.axis, Math.sign(wheeled));
      wheeled = 0;
    }
    show();
  };
}

function listenToKeys(cut) {
  function step(axis, voxels) {
    const [block] = blocksOf(cut.axis), place = snapped(block, state.place);
    place[axis] += voxels * block.axes[axis].step;
    goTo(cut, snapped(block, place));
    follow([axis]);
  }
  function enter() {
    if (state.isMeasuring) endMeasuring();
    else if (isMeasuringTool() && !state.measurement) beginMeasuring(cut, state.tool);
  }
  const actions = {
    arrowleft: steps => step(cut.across, -steps),
    arrowright: steps => step(cut.across, steps),
    arrowup: steps => step(cut.down, -steps),
    arrowdown: steps => step(cut.down, steps),
    pageup: steps => goThrough(cut.axis, -steps),
    pagedown: steps => goThrough(cut.axis, steps),
    "+": () => zoom(2),
    "=": () => zoom(2),
    "-": () => zoom(0.5),
    l: () => beginMeasuring(cut, "line"),
    a: () => beginMeasuring(cut, "area"),
    enter,
    escape: () => Object.assign(state, {measurement: null, isMeasuring: false, tool: "point"}),
    s: () => save(cut),
    t: () => state.showsRemoved = volumes.length > 1 && !state.showsRemoved,
  };
  cut.canvas.onkeydown = event => {
    const action = actions[event.key.toLowerCase()];
    if (!action || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    pointer = null;
    state.activeAxis = cut.axis;
    action(event.shiftKey ? 10 : 1);
    show();
  };
}

function listenToControls() {
  const on = (element, type, change) => element?.addEventListener(type, () => {
    pointer = null;
    change(element);
    show();
  });
  ["low", "high"].forEach((id, i) => {
    on(get(`${id}-slider`), "input", slider => state.window[i] = short(slider.valueAsNumber));
    on(get(id), "input", field => state.window[i] = field.value === "" ? state.window[i] : field.valueAsNumber);
  });
  for (const cut of cuts) {
    const held = volumes[0][0].axes[cut.axis];
    on(cut.slider, "input", slider => goThrough(cut.axis, slider.value - nearestIndex(held, state.place[cut.axis])));
    on(cut.figure.querySelector(".save"), "click", () => save(cut));
  }
  for (const radio of document.forms[0].tool) on(radio, "change", () => state.tool = radio.value);
  on(get("wipe"), "input", slider => state.wipe = slider.valueAsNumber);
  on(get("removed"), "change", box => state.showsRemoved = box.checked);
  on(get("zoom-in"), "click", () => zoom(2));
  on(get("zoom-out"), "click", () => zoom(0.5));
  on(get("reset"), "click", () => state = firstState());
  on(window, "resize", () => {});
  on(window, "pageshow", () => {});
  document.forms[0].onsubmit = event => event.preventDefault();
}

loadVolumes().then(loaded => {
  volumes = loaded;
  // A later job may have written another volume under the same name.
  const isSameVolume = JSON.stringify(history.state?.layout) === JSON.stringify(layout);
  state = isSameVolume ? history.state.state : firstState();
  cuts.forEach(listenToPointers);
  cuts.forEach(listenToKeys);
  listenToControls();
  showHistogram();
  show();
  document.body.dataset.ready = "";
}, error => get("value").textContent = `This browser cannot unpack the volume (${error}). Use a newer one.`);
