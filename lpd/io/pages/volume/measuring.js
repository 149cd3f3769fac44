// A measurement is {tool, axis, start, end}: a line or an area between two places in one cut.

function lengthOf({start, end}) {
  return Math.hypot(...layout.sizes.map((size, i) => size * (end[i] - start[i])));
}

// The values along a line, one for each voxel that it passes.
function profileOf(block, {start, end}) {
  const steps = Math.max(1, ...start.map((first, i) => Math.abs(end[i] - first)));
  return Array.from({length: steps + 1}, (_, step) =>
    valueAt(block, start.map((first, i) => first + (end[i] - first) * step / steps)));
}

// Of the voxels within the box that the block holds. There may be none.
function statisticsOf(block, {start, end}) {
  const [slices, rows, columns] = block.axes.map(({first, step, count}, i) => [
    Math.max(Math.ceil((Math.min(start[i], end[i]) - first) / step), 0),
    Math.min(Math.floor((Math.max(start[i], end[i]) - first) / step), count - 1),
  ]);
  let count = 0, mean = 0, squares = 0;
  for (let z = slices[0]; z <= slices[1]; z++) {
    for (let y = rows[0]; y <= rows[1]; y++) {
      for (let x = columns[0]; x <= columns[1]; x++) {
        const value = block.values[(z * block.axes[1].count + y) * block.axes[2].count + x];
        const change = value - mean;
        mean += change / ++count;
        squares += change * (value - mean);
      }
    }
  }
  return {count, mean, deviation: Math.sqrt(squares / count)};
}

function histogramOf(values, low, high, bins) {
  const counts = new Array(bins).fill(0);
  for (const value of values) {
    const bin = Math.floor(bins * (value - low) / (high - low));
    if (bin >= 0 && bin < bins) counts[bin]++;
  }
  return counts;
}

// A round length, up to `most`.
function roundLength(most) {
  const decade = 10 ** Math.floor(Math.log10(most));
  return decade * [5, 2, 1].find(factor => factor * decade <= most * 1.000001);
}
