"""ASTRA's CUDA projectors on the CPU, from its documented conventions. None of it uses lpd.

As on a GPU, the pair is unmatched: projection follows rays, and back-projection looks each voxel up
on the detector.
"""

import itertools

import numba
import numpy as np
import torch
from cuda_stand_in import is_on_gpu
from scipy.ndimage import map_coordinates

calls = []  # the shape of each call's input
failures = []  # Each call takes one, logs it, and computes nothing.


@numba.njit(cache=True)
def _follow_rays(volume, data, starts, ends):
    """Joseph's method. Points are (z, y, x) in voxels, from the middle of a bordered volume."""
    sides = np.array(volume.shape)
    strides, flat = np.array([sides[1] * sides[2], sides[2], 1]), volume.ravel()
    for ray in range(len(data)):
        start, way = starts[ray] + (sides - 1) / 2, ends[ray] - starts[ray]
        a = np.abs(way).argmax()
        b, c, step = (a + 1) % 3, (a + 2) % 3, np.sqrt((way**2).sum()) / abs(way[a])
        for plane in range(sides[a]):
            p = start[b] + (plane - start[a]) * way[b] / way[a]
            q = start[c] + (plane - start[a]) * way[c] / way[a]
            if not (0 < p < sides[b] - 1 and 0 < q < sides[c] - 1):
                continue
            for i in (int(p), int(p) + 1):
                for j in (int(q), int(q) + 1):
                    voxel = plane * strides[a] + i * strides[b] + j * strides[c]
                    weight = step * (1 - abs(p - i)) * (1 - abs(q - j))
                    data[ray] += weight * flat[voxel]


@numba.njit(cache=True)
def _look_up(volume, data, matrices, weights, power):
    """A view's matrix takes a voxel's indices to (cell, row, 1) of bordered data, times a depth."""
    for view, matrix in enumerate(matrices):
        for z, y, x in np.ndindex(volume.shape):
            cell, row, depth = [m[0] * x + m[1] * y + m[2] * z + m[3] for m in matrix]
            cell, row = cell / depth, row / depth
            if not (0 < row < data.shape[0] - 1 and 0 < cell < data.shape[2] - 1):
                continue
            for i in (int(row), int(row) + 1):
                for j in (int(cell), int(cell) + 1):
                    share = (1 - abs(row - i)) * (1 - abs(cell - j))
                    volume[z, y, x] += weights[view] / depth**power * share * data[i, view, j]


def _centred(count):
    return np.arange(count) - (count - 1) / 2


class Projector3d:
    """Volumes are (z, y, x), all growing with their index. Data are (rows, views, cells)."""

    def __init__(self, rays, grid, depth_power=2):
        self.kind, self.depth_power = rays["type"], depth_power
        self.shape = tuple(grid[f"Grid{axis}Count"] for axis in ("Slice", "Row", "Col"))
        vectors = rays["Vectors"]
        self.data_shape = rays["DetectorRowCount"], len(vectors), rays["DetectorColCount"]
        self.source, self.middle, self.u, self.v = np.split(vectors[:, :12], 4, 1)
        self.radius = vectors[:, 12:, None]

    def _rays(self):
        source, middle, u, v = (
            each[:, None] for each in (self.source, self.middle, self.u, self.v)
        )
        cells = _centred(self.data_shape[2])[:, None]
        level = middle + cells * u
        if self.kind == "cyl_cone_vec":
            pitch, outward = np.linalg.norm(u, axis=2, keepdims=True), np.cross(u, v)
            outward *= np.sign((outward * (middle - source)).sum(2, keepdims=True))
            outward /= np.linalg.norm(outward, axis=2, keepdims=True)
            turn = cells * pitch / self.radius
            level = middle + self.radius * ((np.cos(turn) - 1) * outward + np.sin(turn) * u / pitch)
        ends = level + _centred(self.data_shape[0])[:, None, None, None] * v
        starts = ends + source if self.kind == "parallel3d_vec" else source + 0 * ends
        return (np.ascontiguousarray(points[..., ::-1]).reshape(-1, 3) for points in (starts, ends))

    def project(self, volume):
        data = np.zeros(self.data_shape)
        _follow_rays(np.pad(np.float64(volume), 1), data.ravel(), *self._rays())
        return data

    def _looked_up_on_a_cylinder(self, data):
        """Weighted by the square of the magnification, even for one row."""
        z, y, x = np.meshgrid(*map(_centred, self.shape), indexing="ij")
        volume, (rows, _, cells) = np.zeros(self.shape), self.data_shape
        views = zip(self.source, self.middle, self.u, self.v, self.radius.ravel(), strict=True)
        for view, (source, middle, u, v, radius) in enumerate(views):
            pitch, rise = np.linalg.norm(u), np.linalg.norm(v)
            outward = np.cross(u, v) / pitch / rise
            axes = np.stack([outward * np.sign(outward @ (middle - source)), u / pitch, v / rise])
            a, b, c = np.moveaxis((np.stack([x, y, z], -1) - source) @ axes.T, -1, 0)
            p, q, r = axes @ (source - middle) + [radius, 0, 0]
            square, half = a * a + b * b, a * p + b * q
            t = (np.sqrt(half**2 - square * (p * p + q * q - radius**2)) - half) / square
            row = (t * c + r) / rise + (rows - 1) / 2
            cell = np.arcsin((t * b + q) / radius) * radius / pitch + (cells - 1) / 2
            found = map_coordinates(data[:, view], [row, cell], order=1, mode="grid-constant")
            volume += found * t**2 / (pitch * rise)
        return volume

    def backproject(self, data):
        if self.kind == "cyl_cone_vec":
            return self._looked_up_on_a_cylinder(data)
        is_parallel = self.kind == "parallel3d_vec"
        origin = self.middle if is_parallel else self.source
        along = self.source if is_parallel else self.middle - self.source
        inverse = np.linalg.inv(np.stack([self.u, self.v, along], 2))
        first_voxel = -(np.array(self.shape[::-1]) - 1) / 2
        matrices = np.concatenate([inverse, inverse @ (first_voxel - origin)[..., None]], 2)
        if is_parallel:
            matrices[:, 2] = 0, 0, 0, 1
        matrices[:, 0] += (self.data_shape[2] + 1) / 2 * matrices[:, 2]
        matrices[:, 1] += (self.data_shape[0] + 1) / 2 * matrices[:, 2]
        weights = 1 / np.linalg.norm(np.cross(self.u, self.v), axis=1)
        volume, bordered = np.zeros(self.shape), np.pad(np.float64(data), [(1, 1), (0, 0), (1, 1)])
        _look_up(volume, bordered, matrices, weights, self.depth_power)
        return volume


class Projector2d:
    """An image's y falls with its row."""

    def __init__(self, rays, grid):
        vectors = np.zeros((len(rays["Vectors"]), 4, 3))
        vectors[:, :3, :2], vectors[:, 3, 2] = rays["Vectors"].reshape(-1, 3, 2), 1
        level = {
            "type": {"fanflat_vec": "cone_vec", "parallel_vec": "parallel3d_vec"}[rays["type"]],
            "Vectors": vectors.reshape(-1, 12),
            "DetectorRowCount": 1,
            "DetectorColCount": rays["DetectorCount"],
        }
        self.slab = Projector3d(level, grid | {"GridSliceCount": 1}, depth_power=1)
        self.shape, self.data_shape = self.slab.shape[1:], self.slab.data_shape[1:]

    def project(self, image):
        return self.slab.project(image[None, ::-1])[0]

    def backproject(self, data):
        return self.slab.backproject(data[None])[0, ::-1]


def _fail(astra, is_3d):
    """As ASTRA 2.5 does: neither raises."""
    astra.log.error(failures.pop())
    if is_3d:
        astra.experimental.AstraError("Failed to perform FP", append_log=True)


def _values(tensor, shape):
    """What DLPack would hand over."""
    assert is_on_gpu(tensor) and tensor.is_contiguous() and not tensor.requires_grad
    assert tensor.dtype == torch.float32 and tensor.shape == shape
    with torch._C.DisableTorchFunction():
        return tensor.numpy()


def stand_in_for(astra, patch):
    projectors, numbers, create = {}, itertools.count(10**6), astra.create_projector

    def create_projector(kind, rays, grid):
        if not kind.startswith("cuda"):
            return create(kind, rays, grid)
        number = next(numbers)
        projectors[number] = (Projector3d if kind == "cuda3d" else Projector2d)(rays, grid)
        return number

    def direct(on_the_cpu, is_backward):
        def apply(number, given, *, out):
            if number not in projectors:
                return on_the_cpu(number, given, out=out)
            projector = projectors[number]
            calls.append(tuple(given.shape))
            if failures:
                return _fail(astra, isinstance(projector, Projector3d))
            if is_backward:
                result = projector.backproject(_values(given, projector.data_shape))
            else:
                result = projector.project(_values(given, projector.shape))
            _values(out, result.shape)[:] = result

        return apply

    patch.setattr(astra, "use_cuda", lambda: True)
    patch.setattr(astra, "set_gpu_index", lambda index: None)
    patch.setattr(astra, "create_projector", create_projector)
    for module in (astra.projector, astra.projector3d):
        patch.setattr(module, "direct_FP", direct(module.direct_FP, False))
        patch.setattr(module, "direct_BP", direct(module.direct_BP, True))
