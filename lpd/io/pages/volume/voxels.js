// The voxels that the page holds. A place is [slice, row, column] in the whole volume.
// A volume is a list of blocks: first one that spans it, then any middle cuts. Each of a block's
// axes holds `count` numbers, from `first` on and `step` apart.

const clamp = (value, low, high) => Math.max(low, Math.min(value, high));
const numberAt = (axis, index) => axis.first + index * axis.step;
const nearestIndex = (axis, number) =>
  clamp(Math.round((number - axis.first) / axis.step), 0, axis.count - 1);

async function unpacked({data, ...block}) {
  const text = atob(data), packed = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) packed[i] = text.charCodeAt(i);
  const stream = new Blob([packed]).stream().pipeThrough(new DecompressionStream("deflate"));
  const bytes = new Uint8Array(await new Response(stream).arrayBuffer());
  const values = new Float32Array(bytes.length / 2), mask = 2 ** block.bits - 1;
  for (let i = 0, level = 0; i < values.length; i++) {
    level = (level + bytes[i] + 256 * bytes[values.length + i]) & mask;
    values[i] = block.low + level * block.step;
  }
  return {...block, values, high: block.low + mask * block.step};
}

function loadVolumes() {
  const volumes = JSON.parse(document.getElementById("volumes").textContent);
  return Promise.all(volumes.map(blocks => Promise.all(blocks.map(unpacked))));
}

// The finest block that has this cut.
function blockOf(volume, axis, number) {
  const isThatCut = block => block.axes[axis].count === 1 && block.axes[axis].first === number;
  return volume.slice(1).find(isThatCut) ?? volume[0];
}

// Of the nearest voxel that the block holds.
function valueAt(block, place) {
  let index = 0;
  block.axes.forEach((axis, i) => index = index * axis.count + nearestIndex(axis, place[i]));
  return block.values[index];
}

const snapped = (block, place) =>
  block.axes.map((axis, i) => numberAt(axis, nearestIndex(axis, place[i])));

function resolutionOf(block, cut) {
  const [down, across] = [cut.down, cut.across].map(i => block.axes[i].count > 1 ? block.axes[i].step : 1);
  const rounding = block.bits < 12 ? `, in steps of ${withUnit(block.step)}` : "";
  const isFull = down === 1 && across === 1;
  return (isFull ? "full resolution" : `reduced to 1 voxel in ${across} x ${down}`) + rounding;
}

const short = value => Number(value.toPrecision(4));
const withUnit = value => `${short(value)} ${layout.valueUnit}`;
const asLength = length => `${short(length)} ${layout.lengthUnit}`;
