// Everything on the page follows from `state`, and `show` brings it all up to date.

const get = id => document.getElementById(id);
const AXES = ["Slice", "Row", "Column"];
const cuts = [...document.querySelectorAll(".cuts figure")].map((figure, axis) => {
  const [down, across] = [0, 1, 2].filter(other => other !== axis);
  const [canvas, slider] = ["canvas", "input"].map(name => figure.querySelector(name));
  return {figure, canvas, slider, axis, down, across};
});
let volumes, state, sliderRange;
let pointer = null;  // while a mouse is over a cut: {cut, x, y}, in shares of its side

function firstState() {
  const middle = layout.shape.map(side => Math.floor(side / 2));
  return {
    place: middle,  // of the crosshairs
    activeAxis: 0,  // of the cut that they are read in
    window: layout.firstWindow.map(short),
    wipe: 50,
    showsRemoved: false,
    zoom: 1,
    middle: [...middle],  // of a zoomed view
    tool: "point",
    measurement: null,
    earlier: null,  // the measurement to go back to, if this one comes to nothing
    isMeasuring: false,  // Its end follows the crosshairs.
  };
}

// The nearest cut to the crosshairs that the page holds.
const shownNumber = axis => snapped(volumes[0][0], state.place)[axis];
const blocksOf = axis => volumes.map(volume => blockOf(volume, axis, shownNumber(axis)));
const inCut = (axis, place) => place.map((number, i) => i === axis ? shownNumber(axis) : number);

function placeUnder({cut, x, y}) {
  const view = viewOf(cut, state, 1), place = inCut(cut.axis, state.place);
  place[cut.down] = view.number(cut.down, y);
  place[cut.across] = view.number(cut.across, x);
  return snapped(blocksOf(cut.axis)[0], place);
}

// In the slice that its cut shows now.
function currentMeasurement() {
  const {axis, start, end} = state.measurement;
  return {...state.measurement, start: inCut(axis, start), end: inCut(axis, end)};
}

const spreadOf = ({count, mean, deviation}) => count ? `${short(mean)} \u00b1 ${withUnit(deviation)}` : "no voxel here";
const removedIn = cut => removedBlock(blocksOf(cut.axis), cut, shownNumber(cut.axis));

// A line for each picture that the region lies on, under that picture's name.
function regionLabels(cut, region) {
  const [result, fbp] = blocksOf(cut.axis), spread = block => spreadOf(statisticsOf(block, region));
  if (!fbp) return [spread(result)];
  if (state.showsRemoved) return [`Taken away: ${spread(removedIn(cut))}`];
  const view = viewOf(cut, state, 100), columns = [region.start, region.end].map(place => place[cut.across]);
  const isOnFbp = state.wipe > 0 && view.at(cut.across, Math.min(...columns) - 0.5) < state.wipe;
  const isOnResult = state.wipe < 100 && view.at(cut.across, Math.max(...columns) + 0.5) > state.wipe;
  return [isOnFbp && `FBP: ${spread(fbp)}`, isOnResult && `${layout.model}: ${spread(result)}`].filter(Boolean);
}

function paint(cut, pen, side, unit, hasCrosshairs) {
  const view = viewOf(cut, state, side), blocks = blocksOf(cut.axis);
  paintCut(pen, view, cut, state, blocks, shownNumber(cut.axis), unit);
  if (hasCrosshairs) paintCrosshairs(pen, view, cut, state.place, unit);
  if (state.measurement?.axis === cut.axis) {
    const measurement = currentMeasurement(), isLine = measurement.tool === "line";
    const labels = isLine ? [asLength(lengthOf(measurement))] : regionLabels(cut, measurement);
    paintMeasurement(pen, view, cut, measurement, labels, unit);
  }
}

function detailOf(cut) {
  const [result, fbp] = blocksOf(cut.axis).map(block => resolutionOf(block, cut));
  let text = fbp && fbp !== result && state.wipe > 0 ? `${result}; FBP ${fbp}` : result;
  if (state.showsRemoved) text = `grey within \u00b1${withUnit(removedIn(cut).window[1])}; ${fbp}`;
  return text[0].toUpperCase() + text.slice(1);
}

function showCut(cut) {
  const {canvas, figure, slider, axis} = cut, unit = devicePixelRatio;
  canvas.width = canvas.height = Math.max(Math.round(canvas.clientWidth * unit), 1);
  paint(cut, canvas.getContext("2d"), canvas.width, unit, true);
  // Otherwise a finger scrolls the page.
  canvas.style.touchAction = state.tool === "point" ? "pan-y" : "none";
  const held = volumes[0][0].axes[axis], title = `${AXES[axis]} ${shownNumber(axis)}`;
  slider.max = held.count - 1;
  slider.value = nearestIndex(held, state.place[axis]);
  slider.ariaValueText = figure.querySelector("output").textContent = title;
  figure.querySelector(".detail").textContent = detailOf(cut);
  if (volumes[1]) {
    figure.querySelector(".fbp").hidden = state.showsRemoved || state.wipe === 0;
    figure.querySelector(".result").hidden = state.showsRemoved || state.wipe === 100;
    figure.querySelector(".removed").hidden = !state.showsRemoved;
  }
}

function showValue() {
  const axis = pointer ? pointer.cut.axis : state.activeAxis, [result, fbp] = blocksOf(axis);
  const place = pointer ? placeUnder(pointer) : snapped(result, inCut(axis, state.place));
  const value = valueAt(result, place), stored = clamp(value, ...layout.fileWindow ?? [value, value]);
  const isSameVoxel = fbp && snapped(fbp, place).join() === place.join();
  const where = place.map((number, i) => `${i ? AXES[i].toLowerCase() : AXES[i]} ${number}`);
  let text = `${where.join(", ")}: ${withUnit(value)}`;
  if (stored !== value) text += `, clipped to ${withUnit(stored)} in the file`;
  if (fbp) text += ` (FBP${isSameVoxel ? "" : " nearby"}: ${withUnit(valueAt(fbp, place))})`;
  get("value").textContent = text;
}

function paintRulersProfile(pen, width, height, unit) {
  const ruler = currentMeasurement();
  const curves = blocksOf(ruler.axis).map((block, i) => ({name: i ? "FBP" : layout.model, values: profileOf(block, ruler)}));
  paintProfile(pen, width, height, unit, curves, lengthOf(ruler));
}

// It takes the histogram's place, or goes under its cut if that place is out of sight.
function showProfile(cut) {
  const canvas = get("profile"), unit = devicePixelRatio;
  if (get("chart").getBoundingClientRect().top < 0 || innerWidth < 900) cut.figure.append(canvas);
  else get("chart").prepend(canvas);
  Object.assign(canvas, {width: canvas.clientWidth * unit, height: canvas.clientHeight * unit});
  paintRulersProfile(canvas.getContext("2d"), canvas.width, canvas.height, unit);
}

function showMeasurement() {
  get("profile").hidden = state.measurement?.tool !== "line";
  get("measure").textContent = "";
  if (!state.measurement) return;
  const measurement = currentMeasurement(), {axis, start, end} = measurement;
  const title = `${AXES[axis].toLowerCase()} ${shownNumber(axis)}`;
  if (measurement.tool === "line") {
    get("measure").textContent = `Ruler in ${title}: ${asLength(lengthOf(measurement))}`;
    return showProfile(cuts[axis]);
  }
  const [result, fbp] = blocksOf(axis).map(block => statisticsOf(block, measurement));
  const [width, height] = [cuts[axis].across, cuts[axis].down].map(i => (Math.abs(end[i] - start[i]) + 1) * layout.sizes[i]);
  get("measure").textContent = `Region in ${title}, ${short(width)} x ${asLength(height)}. `
    + `Mean and deviation of ${result.count} voxels: ${spreadOf(result)}`
    + (fbp ? ` (FBP${fbp.count === result.count ? "" : `, of ${fbp.count}`}: ${spreadOf(fbp)})` : "");
}

// The sliders and the histogram leave out far outliers, which the numbers still reach.
function showHistogram() {
  const [black, white] = layout.firstWindow, {low, high, values} = volumes[0][0], bins = 128;
  sliderRange = [clamp(low, 2 * black - white, black), clamp(high, white, 3 * white - 2 * black)];
  const heights = histogramOf(values, ...sliderRange, bins).map(Math.sqrt), most = Math.max(1, ...heights);
  const steps = heights.map((height, bin) => `V${1 - height / most}H${(bin + 1) / bins}`);
  get("histogram").querySelector("path").setAttribute("d", `M0 1${steps.join("")}V1Z`);
  sliderRange.forEach((value, i) => get("histogram-ends").children[i].textContent = withUnit(value));
}

function showControls() {
  ["low", "high"].forEach((id, i) => {
    Object.assign(get(`${id}-slider`), {min: sliderRange[0], max: sliderRange[1], value: state.window[i]});
    if (document.activeElement === get(id)) return;
    const width = Math.abs(state.window[1] - state.window[0]) || sliderRange[1] - sliderRange[0];
    Object.assign(get(id), {step: short(roundLength(width / 50)), value: state.window[i]});
  });
  const [left, right] = state.window.map(value => (value - sliderRange[0]) / (sliderRange[1] - sliderRange[0]));
  const shade = get("histogram").querySelector("rect");
  shade.setAttribute("x", Math.min(left, right));
  shade.setAttribute("width", Math.abs(right - left));
  if (volumes[1]) {
    Object.assign(get("wipe"), {value: state.wipe, disabled: state.showsRemoved});
    get("removed").checked = state.showsRemoved;
  }
  document.forms[0].tool.value = state.tool;
}

let remembering;
function show() {
  showControls();
  cuts.forEach(showCut);
  showValue();
  showMeasurement();
  // For the Back button. Browsers limit how often a page may do this.
  clearTimeout(remembering);
  remembering = setTimeout(() => history.replaceState({layout, state}, ""), 300);
}

function save(cut) {
  const voxels = Math.max(layout.shape[cut.down], layout.shape[cut.across]) / state.zoom;
  const side = Math.round(clamp(voxels, 1024, 4096)), unit = side / 640;
  const hasProfile = state.measurement?.axis === cut.axis && state.measurement.tool === "line";
  const profileHeight = hasProfile ? Math.round(side / 4) : 0;
  const picture = Object.assign(document.createElement("canvas"), {width: side, height: side + profileHeight});
  const pen = picture.getContext("2d"), title = `${AXES[cut.axis]} ${shownNumber(cut.axis)}`;
  paint(cut, pen, side, unit, false);
  const greys = state.showsRemoved ? "" : `Grey from ${short(state.window[0])} to ${withUnit(state.window[1])}. `;
  const lines = [`${title}. ${greys}${detailOf(cut)}.`];
  const tags = [...cut.figure.querySelectorAll(".tag:not([hidden])")].map(tag => tag.textContent);
  if (tags.length) lines.push(tags.length === 2 ? `Left: ${tags[0]}. Right: ${tags[1]}.` : tags[0]);
  lines.forEach((line, i) => paintLabel(pen, "#fff", unit, line, 8 * unit, 18 * unit * (i + 1)));
  if (hasProfile) {
    pen.translate(0, side);
    paintRulersProfile(pen, side, profileHeight, unit);
  }
  const download = `${layout.name}-${title.toLowerCase().replace(" ", "-")}.png`;
  Object.assign(document.createElement("a"), {download, href: picture.toDataURL()}).click();
}
