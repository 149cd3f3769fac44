// Draws the values along the ruler, for the screen or to be saved.

const PROFILE_COLOURS = ["#2458b3", "#c77700"];

// Round numbers from `low` to `high`, about `count` of them.
function ticksOf(low, high, count) {
  const step = roundLength(1.5 * (high - low) / count), first = Math.ceil(low / step);
  return Array.from({length: Math.floor(high / step) - first + 1}, (_, i) => Number(((first + i) * step).toPrecision(10)));
}

// `curves` are {name, values}, each over the whole `length`.
function paintProfile(pen, width, height, unit, curves, length) {
  const all = curves.flatMap(curve => curve.values);
  const low = all.reduce((a, b) => Math.min(a, b)), most = all.reduce((a, b) => Math.max(a, b));
  const high = most > low ? most : low + 1, span = length || 1;
  Object.assign(pen, {fillStyle: "#fff", font: `${12 * unit}px sans-serif`, textBaseline: "middle", lineWidth: unit});
  pen.fillRect(0, 0, width, height);
  const levels = ticksOf(low, high, Math.max(3, height / unit / 50));
  const left = Math.max(...levels.map(level => pen.measureText(level).width)) + 10 * unit;
  const right = width - 14 * unit, top = 22 * unit, bottom = height - 18 * unit;
  const x = along => left + (right - left) * along / span, y = value => bottom + (top - bottom) * (value - low) / (high - low);
  const stroke = (strokeStyle, points) => {
    pen.strokeStyle = strokeStyle;
    pen.beginPath();
    for (const point of points) pen.lineTo(...point);
    pen.stroke();
  };
  const write = (text, textAlign, at, fillStyle = "#586174") => Object.assign(pen, {textAlign, fillStyle}).fillText(text, ...at);
  for (const level of levels) {
    stroke("#e1e5ec", [[left - 3 * unit, y(level)], [right, y(level)]]);
    write(level, "right", [left - 6 * unit, y(level)]);
  }
  for (const along of ticksOf(0, span, width / unit / 80)) {
    stroke("#e1e5ec", [[x(along), top], [x(along), bottom + 3 * unit]]);
    write(along, "center", [x(along), bottom + 11 * unit]);
  }
  write(`${layout.valueUnit}, along ${asLength(length)}`, "left", [2 * unit, 9 * unit]);
  pen.lineWidth = 1.5 * unit;
  let legendEnd = width - 4 * unit;
  for (const [i, {name, values}] of [...curves.entries()].reverse()) {
    stroke(PROFILE_COLOURS[i], values.map((value, n) => [x(span * n / (values.length - 1)), y(value)]));
    const entry = `\u2014 ${name.slice(0, 20)}`;
    write(entry, "right", [legendEnd, 9 * unit], PROFILE_COLOURS[i]);
    legendEnd -= pen.measureText(entry).width + 10 * unit;
  }
}
