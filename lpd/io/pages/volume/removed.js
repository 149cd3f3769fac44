// What the model took away: FBP less the result, and where that is more than noise.

const BEYOND_CHANCE = 5;  // deviations

// Means over squares that reach `radius` to each side, cut off at the picture's rim.
function boxMeans(values, width, radius) {
  const along = (source, lines, count, lineStride, stride) => {
    const means = new Float32Array(source.length), sums = new Float64Array(count + 1);
    for (let line = 0; line < lines; line++) {
      for (let i = 0; i < count; i++) sums[i + 1] = sums[i] + source[line * lineStride + i * stride];
      for (let i = 0; i < count; i++) {
        const first = Math.max(i - radius, 0), last = Math.min(i + radius + 1, count);
        means[line * lineStride + i * stride] = (sums[last] - sums[first]) / (last - first);
      }
    }
    return means;
  };
  const height = values.length / width;
  return along(along(values, height, width, width, 1), width, height, 1, width);
}

// One where `removed` stands out of its surroundings, as a small spot or as a wider one.
function beyondChance(removed, result, width) {
  const marks = new Float32Array(removed.length);
  for (const radius of [1, 3]) {
    const smooth = boxMeans(boxMeans(removed, width, radius), width, 1);
    const meanSize = boxMeans(smooth.map(Math.abs), width, 12 + 4 * radius);
    // At an edge, the two also differ because one is sharper.
    const level = boxMeans(result, width, radius + 1);
    const edge = boxMeans(result.map((value, i) => Math.abs(value - level[i])), width, radius + 1);
    smooth.forEach((value, i) => {
      if (Math.abs(value) > BEYOND_CHANCE * 1.25 * meanSize[i] + edge[i] / 2) marks[i] = 1;
    });
  }
  return marks;
}

// A block of one cut, at the voxels that FBP has there. The last one of each cut is kept.
const removedBlocks = [];
function removedBlock([result, fbp], cut, number) {
  if (removedBlocks[cut.axis]?.axes[cut.axis].first === number) return removedBlocks[cut.axis];
  const axes = fbp.axes.map((axis, i) => i === cut.axis ? {first: number, step: 1, count: 1} : axis);
  const width = axes[cut.across].count, place = [number, number, number];
  const [ours, theirs] = [result, fbp].map(block => Float32Array.from({length: width * axes[cut.down].count}, (_, i) => {
    place[cut.down] = numberAt(axes[cut.down], Math.floor(i / width));
    place[cut.across] = numberAt(axes[cut.across], i % width);
    return valueAt(block, place);
  }));
  const values = theirs.map((value, i) => value - ours[i]);
  const reach = short(5 * values.reduce((sum, value) => sum + Math.abs(value), 0) / values.length) || 1;
  const marks = beyondChance(values, ours, width), near = boxMeans(marks, width, 2), around = boxMeans(marks, width, 3);
  const outline = around.map((share, i) => share > 0 && near[i] === 0);
  return removedBlocks[cut.axis] = {...fbp, axes, values, outline, window: [-reach, reach]};
}
