"""Joseph's method for any rays, as one Triton kernel that runs both ways.

A program takes some neighbouring rays through a few planes at a time. Each ray steps along the axis
`a` that it runs most nearly along, and is interpolated across `b` and `c`. Points are (slice, row,
column), in voxels from the first one.
"""

import triton
import triton.language as tl

# Where a view's numbers start in its row of the table. The first five are vectors.
POINT, DIRECTION, ACROSS, UP, RADIAL = (tl.constexpr(3 * n) for n in range(5))
SHRINK, SPREAD, FIRST_TURN, TURN, PIXEL_SIZE, COLUMNS = (tl.constexpr(n) for n in range(15, 21))


@triton.jit
def _ray(
    view: tl.tensor, axis: tl.constexpr, across: tl.tensor, up: tl.tensor, radial: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """One coordinate of a point on each ray, and of its direction."""
    offset = across * tl.load(view + ACROSS + axis) + up * tl.load(view + UP + axis)
    offset += radial * tl.load(view + RADIAL + axis)
    point = tl.load(view + POINT + axis) + tl.load(view + SHRINK) * offset
    return point, tl.load(view + DIRECTION + axis) + tl.load(view + SPREAD) * offset


@triton.jit
def _clipped(
    first: tl.tensor, stop: tl.tensor, start: tl.tensor, slope: tl.tensor, side: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """Narrows the planes to those in which start + slope * plane is within a voxel of the side."""
    slope = tl.where(tl.abs(slope) > 1e-9, slope, 1e-9)
    one, other = (-1 - start) / slope, (side - start) / slope
    return tl.maximum(first, tl.minimum(one, other)), tl.minimum(stop, tl.maximum(one, other) + 1)


@triton.jit(do_not_specialize=["rows", "views", "cells", "nz", "ny", "nx"])
def trace(
    volumes: tl.tensor,
    data: tl.tensor,
    table: tl.tensor,
    volume_stride: tl.tensor,
    data_stride: tl.tensor,
    rows: tl.tensor,
    views: tl.tensor,
    cells: tl.tensor,
    nz: tl.tensor,
    ny: tl.tensor,
    nx: tl.tensor,
    TRANSPOSED: tl.constexpr,
    FLAT: tl.constexpr,  # One slice, so nothing is interpolated across `c`.
    CURVED: tl.constexpr,
    INDEX: tl.constexpr,  # an integer type that counts one sample's voxels and rays
    RAYS: tl.constexpr,
    PLANES: tl.constexpr,
) -> None:
    real = table.dtype.element_ty
    rays = rows.to(INDEX) * views * cells
    programs = (rays + RAYS - 1) // RAYS
    sample = (tl.program_id(0) // programs).to(tl.int64)
    volumes += sample * volume_stride
    data += sample * data_stride
    ray = tl.program_id(0) % programs * RAYS + tl.arange(0, RAYS)
    is_ray = ray < rays

    view = table + ray // cells % views * COLUMNS
    across = (ray % cells).to(real) - (cells - 1).to(real) / 2
    up = (ray // cells // views).to(real) - (rows - 1).to(real) / 2
    radial = 0 * across
    if CURVED:
        turn = tl.load(view + FIRST_TURN) + across * tl.load(view + TURN)
        across, radial = tl.sin(turn), tl.cos(turn) - 1
    z, dz = _ray(view, 0, across, up, radial)
    y, dy = _ray(view, 1, across, up, radial)
    x, dx = _ray(view, 2, across, up, radial)

    is_z = tl.abs(dz) > tl.maximum(tl.abs(dy), tl.abs(dx))
    is_x = (tl.abs(dx) > tl.abs(dy)) & ~is_z
    area = ny.to(INDEX) * nx
    a, da = tl.where(is_z, z, tl.where(is_x, x, y)), tl.where(is_z, dz, tl.where(is_x, dx, dy))
    na = tl.where(is_z, nz, tl.where(is_x, nx, ny))
    nb, nc = tl.where(is_z | is_x, ny, nx), tl.where(is_z, nx, nz)
    a_stride = tl.where(is_z, area, tl.where(is_x, 1, nx))
    b_stride, c_stride = tl.where(is_z | is_x, nx, 1), tl.where(is_z, 1, area)
    b_slope, c_slope = tl.where(is_z | is_x, dy, dx) / da, tl.where(is_z, dx, dz) / da
    b_start = tl.where(is_z | is_x, y, x) - a * b_slope
    c_start = tl.where(is_z, x, z) - a * c_slope
    length = tl.load(view + PIXEL_SIZE) * tl.sqrt(1 + b_slope * b_slope + c_slope * c_slope)

    first, stop = _clipped(0 * a, na.to(real), b_start, b_slope, nb)
    first, stop = _clipped(first, stop, c_start, c_slope, nc)
    is_inside = is_ray & (first < stop)
    plane = tl.min(tl.where(is_inside, first, 1e9)).to(tl.int32)
    last = tl.max(tl.where(is_inside, stop, 0)).to(tl.int32)

    if TRANSPOSED:
        values = (tl.load(data + ray, is_ray, 0) * length)[:, None]
    else:
        values = tl.zeros([RAYS, PLANES], real)
    while plane < last:  # Triton 3.6's interpreter fails on `range` of a bound like this.
        planes = (plane + tl.arange(0, PLANES))[None, :]
        b = b_start[:, None] + planes * b_slope[:, None]
        c = c_start[:, None] + planes * c_slope[:, None]
        for corner in tl.static_range(2 if FLAT else 4):
            j = tl.floor(b) + corner % 2
            weight = 1 - tl.abs(b - j)
            is_voxel = is_inside[:, None] & (planes < na[:, None]) & (j >= 0) & (j < nb[:, None])
            voxel = planes * a_stride[:, None] + j.to(INDEX) * b_stride[:, None]
            if not FLAT:
                k = tl.floor(c) + corner // 2
                weight *= 1 - tl.abs(c - k)
                is_voxel &= (k >= 0) & (k < nc[:, None])
                voxel += k.to(INDEX) * c_stride[:, None]
            if TRANSPOSED:
                share = (weight * values).to(volumes.dtype.element_ty)
                tl.atomic_add(volumes + voxel, share, is_voxel, sem="relaxed")
            else:
                values += weight * tl.load(volumes + voxel, is_voxel, 0)
        plane += PLANES
    if not TRANSPOSED:
        tl.store(data + ray, tl.sum(values, 1) * length, is_ray)
