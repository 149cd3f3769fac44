// Draws a cut on a square canvas, for the screen or to be saved.

const ORANGE = "#f5a623", CYAN = "#35d6ff";

// How voxels lie on a square of that side: `at(axis, number)`, and back by `number(axis, at)`.
function viewOf(cut, state, side) {
  const {shape, sizes} = layout;
  const longest = Math.max(...[cut.down, cut.across].map(axis => shape[axis] * sizes[axis]));
  // A very thin cut is stretched until it can be seen.
  const scale = axis => side * Math.max(state.zoom * sizes[axis] / longest, 0.04 / shape[axis]);
  const middle = axis => {
    const half = shape[axis] / state.zoom / 2;
    return clamp(state.middle[axis], half - 0.5, shape[axis] - half - 0.5);
  };
  return {
    side,
    scale,
    middle,
    at: (axis, number) => side / 2 + (number - middle(axis)) * scale(axis),
    number: (axis, at) => middle(axis) + (at - side / 2) / scale(axis),
  };
}

// A pixel for each of the block's voxels in the cut. The last few are kept.
const greyPictures = new WeakMap();
function greyPicture(block, cut, number, [low, high]) {
  const key = [number, low, high].join(), kept = greyPictures.get(block) ?? [];
  greyPictures.set(block, kept);
  if (kept[cut.axis]?.key === key) return kept[cut.axis].picture;

  const counts = block.axes.map(axis => axis.count), strides = [counts[1] * counts[2], counts[2], 1];
  const image = new ImageData(counts[cut.across], counts[cut.down]);
  const first = nearestIndex(block.axes[cut.axis], number) * strides[cut.axis];
  const gain = 255 / (high - low || 1e-30), {data, width, height} = image;
  for (let y = 0, at = 0; y < height; y++) {
    for (let x = 0; x < width; x++, at += 4) {
      const value = block.values[first + y * strides[cut.down] + x * strides[cut.across]];
      data[at] = data[at + 1] = data[at + 2] = gain * (value - low);
      data[at + 3] = 255;
      if (block.outline?.[at / 4]) data.set([255, 60, 60], at);
    }
  }
  const picture = Object.assign(document.createElement("canvas"), {width, height});
  picture.getContext("2d").putImageData(image, 0, 0);
  kept[cut.axis] = {key, picture};
  return picture;
}

function paintVoxels(pen, view, cut, block, number, window) {
  const [[top, height], [left, width]] = [cut.down, cut.across].map(i => {
    const {first, step, count} = block.axes[i];
    return [view.at(i, first - step / 2), count * step * view.scale(i)];
  });
  const picture = greyPicture(block, cut, number, window);
  pen.imageSmoothingEnabled = width < picture.width;
  pen.imageSmoothingQuality = "high";
  pen.drawImage(picture, left, top, width, height);
}

// With a dark rim, so that it shows on any grey.
function paintLines(pen, colour, width, lines) {
  pen.beginPath();
  for (const [x0, y0, x1, y1] of lines) {
    pen.moveTo(x0, y0);
    pen.lineTo(x1, y1);
  }
  for (const [style, factor] of [["#0008", 2], [colour, 1]]) {
    Object.assign(pen, {strokeStyle: style, lineWidth: factor * width});
    pen.stroke();
  }
}

function paintLabel(pen, colour, unit, text, x, y) {
  Object.assign(pen, {font: `${13 * unit}px sans-serif`, lineWidth: 3 * unit, lineJoin: "round"});
  Object.assign(pen, {strokeStyle: "#000", fillStyle: colour});
  const room = pen.canvas.width - 8 * unit;
  const left = clamp(x, 4 * unit, pen.canvas.width - pen.measureText(text).width - 4 * unit);
  const bottom = clamp(y, 16 * unit, pen.canvas.width - 4 * unit);
  pen.strokeText(text, left, bottom, room);
  pen.fillText(text, left, bottom, room);
}

function paintScaleBar(pen, view, cut, unit) {
  const pixelsPerLength = view.scale(cut.across) / layout.sizes[cut.across];
  const length = roundLength(view.side / 4 / pixelsPerLength);
  const left = 10 * unit, y = view.side - 10 * unit;
  paintLines(pen, "#fff", 3 * unit, [[left, y, left + length * pixelsPerLength, y]]);
  paintLabel(pen, "#fff", unit, asLength(length), left, y - 7 * unit);
}

// They leave a gap, so as not to hide what they point at.
function paintCrosshairs(pen, view, cut, place, unit) {
  const [x, y] = [cut.across, cut.down].map(axis => view.at(axis, place[axis])), gap = 12 * unit;
  const lines = [[0, y, x - gap, y], [x + gap, y, view.side, y], [x, 0, x, y - gap], [x, y + gap, x, view.side]];
  paintLines(pen, `${CYAN}99`, unit, lines);
}

function paintMeasurement(pen, view, cut, measurement, labels, unit) {
  const {start, end} = measurement;
  const span = axis => {
    if (measurement.tool === "line") return [view.at(axis, start[axis]), view.at(axis, end[axis])];
    const ends = [start[axis], end[axis]];
    return [view.at(axis, Math.min(...ends) - 0.5), view.at(axis, Math.max(...ends) + 0.5)];
  };
  const [[x0, x1], [y0, y1]] = [span(cut.across), span(cut.down)];
  const turn = Math.atan2(y1 - y0, x1 - x0), dx = -4 * unit * Math.sin(turn), dy = 4 * unit * Math.cos(turn);
  const ruler = [[x0, y0, x1, y1], [x0 - dx, y0 - dy, x0 + dx, y0 + dy], [x1 - dx, y1 - dy, x1 + dx, y1 + dy]];
  const frame = [[x0, y0, x1, y0], [x1, y0, x1, y1], [x1, y1, x0, y1], [x0, y1, x0, y0]];
  paintLines(pen, "#ffe14d", 1.5 * unit, measurement.tool === "line" ? ruler : frame);
  const firstLine = Math.max(Math.min(y0, y1) - (16 * labels.length - 8) * unit, 52 * unit);
  labels.forEach((label, i) => paintLabel(pen, "#ffe14d", unit, label, Math.max(x0, x1) + 8 * unit, firstLine + 16 * unit * i));
}

// FBP lies left of the wipe, and the result right of it.
function paintCut(pen, view, cut, state, [result, fbp], number, unit) {
  pen.fillStyle = "#000";
  pen.fillRect(0, 0, view.side, view.side);
  const block = state.showsRemoved ? removedBlock([result, fbp], cut, number) : result;
  paintVoxels(pen, view, cut, block, number, block.window ?? state.window);
  if (fbp && state.wipe > 0 && !state.showsRemoved) {
    const edge = view.side * state.wipe / 100;
    pen.save();
    pen.beginPath();
    pen.rect(0, 0, edge, view.side);
    pen.clip();
    paintVoxels(pen, view, cut, fbp, number, state.window);
    pen.restore();
    if (state.wipe < 100) paintLines(pen, ORANGE, unit, [[edge, 0, edge, view.side]]);
  }
  paintScaleBar(pen, view, cut, unit);
}
