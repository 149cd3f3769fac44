"""What every geometry answers. Its defaults are those of parallel rays through one slice."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lpd.common.errors import LpdError, finite_number, positive_number, whole_number

MAX_IMAGE_SIDE = 16384
MAX_SINOGRAM_SIDE = 65536
MAX_RAYS = 2**28
BEAMS: dict[str, type["Geometry"]] = {}


@dataclass(eq=False, repr=False, init=False)
class Geometry:
    """Lengths are mm and angles radians. Row 0 of the image is on top.

    `centre` is the image's: x grows with the column, y against the row, and z with the slice.
    A subclass that sets `beam` can be named in files. Its fields are its constructor's arguments.
    """

    beam: ClassVar[str]
    period: ClassVar[float] = math.pi  # of a whole scan
    is_volume: ClassVar[bool] = False  # Images are (slices, rows, columns).
    is_divergent: ClassVar[bool] = False  # The rays come from a point.
    rays_cross_slices: ClassVar[bool] = False
    stack_type: ClassVar[Callable[..., "Geometry"]]  # The subclass `Stack` names itself here.
    astra_type: ClassVar[str] = "parallel_vec"

    image_shape: tuple[int, ...]
    pixel_size: float
    angles: NDArray[np.float64]
    detector_count: int
    detector_spacing: float
    detector_offset: float
    if TYPE_CHECKING:
        centre: tuple[float, ...] = dataclasses.field(init=False)
    else:  # It is no field, so that a subclass's constructor need not take it.
        centre = (0.0, 0.0)

    def __init_subclass__(cls) -> None:
        if isinstance(vars(cls).get("beam"), str):
            BEAMS[cls.beam] = cls

    def __init__(
        self,
        image_shape: tuple[int, ...],
        pixel_size: float,
        angles: int | ArrayLike,
        detector_count: int,
        detector_spacing: float,
        detector_offset: float = 0.0,
        *,
        centre: ArrayLike = (0, 0),
    ) -> None:
        if np.ndim(image_shape) != 1 or len(image_shape) != (3 if self.is_volume else 2):
            axes = "slices, rows, columns" if self.is_volume else "rows, columns"
            raise LpdError(f"image_shape must be ({axes}), not {image_shape!r}.")
        self.image_shape = tuple(
            whole_number("image_shape", side, most=MAX_IMAGE_SIDE) for side in image_shape
        )
        self.pixel_size = positive_number("pixel_size", pixel_size)
        self.angles = self._radians(angles)
        self.detector_count = whole_number("detector_count", detector_count, most=MAX_SINOGRAM_SIDE)
        self.detector_spacing = positive_number("detector_spacing", detector_spacing)
        self.detector_offset = finite_number("detector_offset", detector_offset)
        place = coordinates(centre, len(self.image_shape))
        if any(place):
            self.centre = place
        if len(self.angles) * self.detector_count > MAX_RAYS:
            raise LpdError(f"angles x detector_count is over the limit of {MAX_RAYS} rays.")

    def __setattr__(self, name: str, value: Any) -> None:
        # Projectors and filters are kept for each geometry, so it must not change.
        if name in vars(self):
            raise dataclasses.FrozenInstanceError(f"Use geometry.replace({name}=...).")
        super().__setattr__(name, value)

    def _radians(self, angles: Any) -> NDArray[np.float64]:
        if np.ndim(angles) == 0:
            count = whole_number("angles", angles, most=MAX_SINOGRAM_SIDE)
            radians = (np.arange(count) + 0.5) * self.period / count
        else:
            try:
                radians = np.asarray(angles).astype(np.float64)
            except (TypeError, ValueError) as error:
                raise LpdError("angles must be a count or a list of radians.") from error
            if radians.ndim != 1 or not 0 < len(radians) <= MAX_SINOGRAM_SIDE:
                raise LpdError(f"angles must be a flat list of 1 to {MAX_SINOGRAM_SIDE} radians.")
            if not np.isfinite(radians).all():
                raise LpdError("angles holds NaN or infinity.")
            is_new = not isinstance(angles, np.ndarray) or angles.flags.writeable
            if is_new and self._look_like_degrees(radians):
                raise LpdError(
                    f"Angles from {radians.min():g} to {radians.max():g} look like degrees, but "
                    "must be radians. Use np.radians, or geometry.angle_unit=degrees. If they are "
                    "radians, take them modulo 2 pi."
                )
        return frozen(radians)

    def _look_like_degrees(self, angles: NDArray[np.float64]) -> bool:
        """Over a turn in whole numbers, about 180 or 360 in even steps, or many round ones."""
        span, steps = float(np.ptp(angles)), np.abs(np.diff(angles))
        if span <= 2 * np.pi:
            return False
        is_even = np.ptp(steps) < 1e-3 * steps.mean()
        is_a_turn = is_even and any(-1e-3 <= arc - span <= 1.01 * steps[0] for arc in (180, 360))
        return bool(is_a_turn or not (angles % 1).any() or self._are_round(angles))

    def _are_round(self, angles: NDArray[np.float64]) -> bool:
        return bool(np.ptp(angles) > 20) and np.allclose(
            10 * angles, np.round(10 * angles), 0, 1e-3
        )

    @property
    def sinogram_shape(self) -> tuple[int, ...]:
        return len(self.angles), self.detector_count

    @property
    def plane(self) -> "Geometry":
        """The 2D geometry of the middle slice."""
        return self

    @property
    def is_stack(self) -> bool:
        return self.is_volume and not self.rays_cross_slices

    @property
    def travels(self) -> bool:
        """Whether the views move along the axis, as in a helix or a stack of scans."""
        return False

    @property
    def is_tilted(self) -> bool:
        """Whether the rays cross the slices at a slope, as in laminography and tomosynthesis."""
        return False

    @property
    def magnification(self) -> float:
        """How much larger the detector sees an object on the axis."""
        return 1.0

    @property
    def cell_in_pixels(self) -> float:
        """The width of a detector cell, as seen on the axis."""
        return self.detector_spacing / self.magnification / self.pixel_size

    @property
    def row_in_pixels(self) -> float:
        """The height of a detector row on the axis, in slices."""
        return 1.0

    @property
    def slice_in_pixels(self) -> float:
        """The distance between a volume's slices."""
        return 1.0

    @property
    def is_curved(self) -> bool:
        return False

    @property
    def outer_edge(self) -> float:
        """How far the detector reaches from the ray through the axis."""
        return self.detector_count * self.detector_spacing / 2 + abs(self.detector_offset)

    @property
    def field_radius(self) -> float:
        return float(self.ray_distances(np.array(self.outer_edge)))

    def field_of_view(self) -> NDArray[np.bool_]:
        """The pixels of a slice that lie within the outermost ray."""
        x, y = self.pixel_positions()
        return np.hypot(x, y[:, None]) <= self.field_radius

    def pixel_positions(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """x of each column, and y of each row."""
        down, across = (np.arange(side) - (side - 1) / 2 for side in self.image_shape[-2:])
        return self.centre[0] + across * self.pixel_size, self.centre[1] - down * self.pixel_size

    def fan_angles(self, positions: NDArray[np.float64] | None = None) -> NDArray[np.float64]:
        """The angles of the rays to these places on the detector, by default to its cells."""
        return np.zeros(self.detector_count if positions is None else positions.shape)

    def cone_angles(self) -> NDArray[np.float64]:
        """Per slice, the slope of the rays through its centre. One zero stands for all."""
        return np.zeros(1)

    def ray_distances(self, positions: NDArray[np.float64] | None = None) -> NDArray[np.float64]:
        """How far from the axis those rays pass."""
        return self.detector_positions() if positions is None else positions

    def shadow_edge(self, radius: float) -> float:
        """How far on the detector the shadow of a centred disc reaches, within reason."""
        return min(radius, 1.6 * self.outer_edge)

    def detector_positions(self) -> NDArray[np.float64]:
        cells = np.arange(self.detector_count) - (self.detector_count - 1) / 2
        return cells * self.detector_spacing + self.detector_offset

    def vectors(self) -> NDArray[np.float64]:
        """One row per view, as ASTRA's `_vec` geometries take them, with y pointing up.

        The columns are the source (or ray direction), the detector centre and one cell's step.
        """
        along = np.stack([np.cos(self.angles), np.sin(self.angles)], axis=1)
        to_source = np.stack([along[:, 1], -along[:, 0]], axis=1)
        return np.hstack([to_source, self.detector_offset * along, self.detector_spacing * along])

    def rays(self) -> tuple[NDArray[np.float64], ...]:
        """Each ray is x cos + y sin = distance. The three broadcast to `(views, cells)`."""
        cos, sin, centre, step = (part[:, None] for part in self._across_rays())
        cells = np.arange(self.detector_count) - (self.detector_count - 1) / 2
        return cos, sin, centre + cells * step

    def detector_map(self) -> NDArray[np.float64]:
        """Per view, the (a, b, c, d, e) that take a point to its place on a flat detector.

        That is (a x + b y) / (1 + c x + d y) + e, measured as `detector_positions` are.
        """
        cos, sin, centre, step = self._across_rays()
        scale = self.detector_spacing / step
        zero = np.zeros_like(step)
        shift = self.detector_offset - scale * centre
        return np.stack([scale * cos, scale * sin, zero, zero, shift], 1)

    def _across_rays(self) -> tuple[NDArray[np.float64], ...]:
        """Per view, the rays' normal; and along it, the detector's centre and one cell's step."""
        direction, centre, step = np.split(self.vectors(), 3, 1)
        normal = direction[:, ::-1] * [-1, 1] / np.hypot(*direction.T)[:, None]
        return *normal.T, (centre * normal).sum(1), (step * normal).sum(1)

    def rows_that_see(self, slices: range) -> range:
        """The detector rows whose rays meet these slices of a volume."""
        return slices

    def seeing_all_slices(self) -> tuple[range, Self]:
        """The rows of a detector that sees the whole volume, and a volume for all that they see."""
        return range(self.sinogram_shape[0]), self

    def middle_rows(self, count: int) -> tuple[Any, Self]:
        """Part of a volume's data, up to `count` rows about the mid-plane, and its geometry."""
        return slice(None), self

    def grown(self, margin: int, shadowed_rows: NDArray[np.bool_]) -> tuple[int, ...]:
        """The image shape with `margin` pixels all round, and the slices that those rows see."""
        return *self.image_shape[:-2], *(side + 2 * margin for side in self.image_shape[-2:])

    def arguments(self) -> dict[str, Any]:
        """What the constructor takes to build this geometry again."""
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return fields | ({"centre": self.centre} if any(self.centre) else {})

    def to_dict(self) -> dict[str, Any]:
        """Plain values for JSON or YAML; `geometry_from_dict` is the inverse."""
        values = {key: np.asarray(value).tolist() for key, value in self.arguments().items()}
        if "angles" in values and np.array_equal(self.angles, self._radians(len(self.angles))):
            values["angles"] = len(self.angles)
        return {"beam": self.beam, **values}

    def replace(self, **changes: Any) -> Self:
        return type(self)(**self.arguments() | changes)

    def views(self, chosen: Any) -> Self:
        """Some of the views, by a slice or by their numbers."""
        return self.replace(angles=frozen(self.angles[chosen]))

    def stacked(self, slices: int, spacing: float | None = None) -> "Geometry":
        """The same scan of several slices, `spacing` mm apart: by default, a pixel."""
        return Geometry.stack_type(self, slices, spacing)

    def coarser(self) -> Self:
        """The same rays through pixels twice as wide."""
        shape = tuple(math.ceil(side / 2) for side in self.image_shape)
        return self.replace(image_shape=shape, pixel_size=2 * self.pixel_size)

    def binned(self, narrowest: float) -> Self:
        """Cells that are under `narrowest` pixels wide are merged to about one pixel."""
        count = binned_count(self.detector_count, self.cell_in_pixels, narrowest)
        spacing = self.detector_spacing * (self.detector_count / count)
        return self.replace(detector_count=count, detector_spacing=spacing)

    def downscaled(self, factor: int) -> Self:
        """The same field of view with `factor` times fewer pixels, views and cells per axis."""
        *slices, height, width = self.image_shape
        if height % factor or width % factor:
            raise LpdError(f"data.downscale={factor} must divide the image's {height}x{width}.")
        angles = self.to_dict()["angles"]
        cells = max(1, round(self.detector_count / factor))
        return self.replace(
            image_shape=(*slices, height // factor, width // factor),
            pixel_size=self.pixel_size * factor,
            angles=max(1, round(angles / factor)) if isinstance(angles, int) else angles[::factor],
            detector_count=cells,
            detector_spacing=self.detector_spacing * (self.detector_count / cells),
        )

    def refined(self, factor: int) -> Self:
        """The same rays through a finer pixel grid."""
        shape = tuple(side * factor for side in self.image_shape)
        return self.replace(image_shape=shape, pixel_size=self.pixel_size / factor)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Geometry) and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        return hash((self.beam, self.image_shape, self.sinogram_shape))

    def __repr__(self) -> str:
        values = self.to_dict() | {"image_shape": self.image_shape}
        listed = ", ".join(f"{key}={value!r}" for key, value in values.items() if key != "beam")
        return f"{type(self).__name__}({listed})"


def binned_count(count: int, width: float, narrowest: float) -> int:
    return max(1, round(count * width)) if width < narrowest else count


def frozen(array: NDArray[np.float64]) -> NDArray[np.float64]:
    array.flags.writeable = False
    return array


def coordinates(centre: Any, axes: int) -> tuple[float, ...]:
    """(x, y) for an image. For a volume (x, y, z), where z may be left out."""
    if np.shape(centre) not in ((2,), (axes,)):
        names = "(x, y)" if axes == 2 else "(x, y) or (x, y, z)"
        raise LpdError(f"centre must be {names} in mm, not {centre!r}.")
    return (*(finite_number("centre", each) for each in centre), 0.0)[:axes]


def detector_sides(detector_shape: Any) -> tuple[int, int]:
    if np.shape(detector_shape) != (2,):
        raise LpdError(f"detector_shape must be (rows, cells), not {detector_shape!r}.")
    rows, cells = (
        whole_number("detector_shape", n, most=MAX_SINOGRAM_SIDE) for n in detector_shape
    )
    return rows, cells


def require_geometry(geometry: Any) -> None:
    if not isinstance(geometry, Geometry):
        raise LpdError(
            f"geometry must be a ParallelBeam, FanBeam, ConeBeam or VectorBeam, not {geometry!r}."
        )
