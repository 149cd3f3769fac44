// `layout` has the copy's shape, its voxels' sizes, their numbers in the full volume, the values
// that 0 and 65535 stand for, and the first window. Axes are (slice, row, column).
const {shape, sizes, numbers, range, firstWindow} = layout;
const get = id => document.getElementById(id);
const [result, fbp] = [...document.querySelectorAll(".volume")].map(element => {
  const text = atob(element.textContent), levels = new Uint16Array(text.length / 2);
  for (let i = 0; i < levels.length; i++) {
    levels[i] = text.charCodeAt(2 * i) | text.charCodeAt(2 * i + 1) << 8;
  }
  return levels;
});
const strides = [shape[1] * shape[2], shape[2], 1];
const valueOf = level => range[0] + level * (range[1] - range[0]) / 65535;
const short = value => Number(value.toPrecision(4));
const numberOf = (axis, index) => numbers[axis][0] + index * numbers[axis][1];

const cuts = [...document.querySelectorAll(".cuts figure")].map((figure, axis) => {
  const [down, across] = [0, 1, 2].filter(other => other !== axis);
  const [canvas, slider] = ["canvas", "input"].map(name => figure.querySelector(name));
  [canvas.width, canvas.height, slider.max] = [shape[across], shape[down], shape[axis] - 1];
  const width = shape[across] * sizes[across], height = shape[down] * sizes[down];
  // A very thin cut is stretched until it can be seen.
  const share = side => `${Math.max(100 * side / Math.max(width, height), 4)}%`;
  Object.assign(canvas.parentElement.style, {width: share(width), height: share(height)});
  return {figure, canvas, slider, axis, down, across};
});

const voxel = (cut, y, x) =>
  cut.slider.value * strides[cut.axis] + y * strides[cut.down] + x * strides[cut.across];

function draw() {
  const low = Number(get("low").value), span = get("high").value - low || 1e-30;
  for (const cut of cuts) {
    const {width, height} = cut.canvas, image = new ImageData(width, height);
    const edge = fbp ? Math.round(width * get("wipe").value / 100) : 0;
    for (let y = 0, at = 0; y < height; y++) {
      for (let x = 0; x < width; x++, at += 4) {
        const grey = 255 * (valueOf((x < edge ? fbp : result)[voxel(cut, y, x)]) - low) / span;
        image.data[at] = image.data[at + 1] = image.data[at + 2] = grey;
        image.data[at + 3] = 255;
      }
    }
    cut.canvas.getContext("2d").putImageData(image, 0, 0);
    const line = cut.figure.querySelector(".edge");
    [line.hidden, line.style.left] = [edge % width === 0, `${100 * edge / width}%`];
    cut.figure.querySelector("output").textContent =
      `${cut.slider.dataset.title} ${numberOf(cut.axis, cut.slider.value)}`;
  }
}

function point(cut, event) {
  const box = cut.canvas.getBoundingClientRect();
  const shares = [(event.clientY - box.top) / box.height, (event.clientX - box.left) / box.width];
  const [y, x] = [cut.down, cut.across].map((axis, i) =>
    Math.max(0, Math.min(Math.floor(shares[i] * shape[axis]), shape[axis] - 1)));
  const place = {[cut.axis]: cut.slider.value, [cut.down]: y, [cut.across]: x};
  const where = ["Slice", "row", "column"].map((name, axis) => `${name} ${numberOf(axis, place[axis])}`);
  const [value, other] = [result, fbp].map(levels => levels && short(valueOf(levels[voxel(cut, y, x)])));
  get("value").textContent = `${where.join(", ")}: ${value}${fbp ? ` (FBP: ${other})` : ""}`;
  if (fbp && event.buttons) {
    get("wipe").value = 100 * shares[1];
    draw();
  }
}

function reset() {
  const margin = firstWindow[1] - firstWindow[0];
  ["low", "high"].forEach((id, i) => {
    // The sliders leave out far outliers, which the numbers still reach.
    const slider = get(`${id}-slider`);
    slider.min = Math.max(range[0], firstWindow[0] - margin);
    slider.max = Math.min(range[1], firstWindow[1] + 2 * margin);
    slider.value = get(id).value = short(firstWindow[i]);
  });
  for (const cut of cuts) cut.slider.value = layout.middle[cut.axis];
  if (fbp) get("wipe").value = 50;
  draw();
}

for (const id of ["low", "high"]) {
  const slider = get(`${id}-slider`);
  slider.oninput = () => get(id).value = short(Number(slider.value));
  get(id).oninput = () => slider.value = get(id).value;
}
for (const cut of cuts) {
  cut.canvas.onpointerdown = cut.canvas.onpointermove = event => point(cut, event);
  cut.canvas.onwheel = event => {
    if (shape[cut.axis] === 1 || event.ctrlKey) return;
    event.preventDefault();
    cut.slider.value = Number(cut.slider.value) + Math.sign(event.deltaY);
    draw();
  };
}
document.addEventListener("input", draw);
get("reset").onclick = reset;
reset();
