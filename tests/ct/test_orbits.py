"""Operators and FBP on any orbit, against exact line integrals of ellipsoids."""

import warnings

import numpy as np
import pytest
import torch
from helpers import relative_error
from orbits import (
    BALL,
    BEADS,
    CELLS,
    MU,
    ROD,
    TURN,
    as_parallel,
    circle,
    error,
    helix,
    integrals,
    is_as_fbp,
    picture,
)
from scipy.spatial.transform import Rotation

import lpd
from lpd.common.errors import Doubtful
from lpd.ct.geometry import geometry_from_dict
from lpd.ct.projectors.columns import ColumnProjector
from lpd.ct.projectors.native import native_projector
from lpd.ct.projectors.oblique import ObliqueProjector


def cone(degrees=TURN, rows=28, slices=24, **orbit):
    return lpd.ConeBeam(
        (slices, 40, 40), 1, np.radians(degrees), (rows, CELLS), 2, 100, 100, **orbit
    )


def named(shapes, degrees=TURN, rows=28, feed=0, **orbit):
    """A ConeBeam, and the data of the same orbit as the tests write it."""
    z = feed * (np.arange(len(degrees)) - (len(degrees) - 1) / 2) / 72
    turned = {key: orbit[key] for key in ("tilt", "slant") if key in orbit}
    vectors = circle(degrees, z, aside=orbit.get("detector_offset", 0) / 2, **turned)
    data = integrals(shapes, vectors, rows, is_curved="detector" in orbit)
    return cone(degrees, rows, 72 if feed else 24, feed=feed, **orbit), data, shapes


def by_vectors(shapes, vectors, rows=28, cells=CELLS, slices=24, parallel=False):
    given = as_parallel(vectors) if parallel else vectors
    g = lpd.VectorBeam((slices, 40, 40), 1, given, (rows, cells), parallel=parallel)
    return g, integrals(shapes, vectors, rows, cells), shapes


def rolled(vectors, angle):
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    return np.concatenate([vectors[:, :2], turn @ vectors[:, 2:]], 1)


FOUR_TURNS, RISE = helix(9)
SCANS = {
    "helix": lambda: named(ROD, FOUR_TURNS, 12, feed=9),
    "falling helix, turning backwards": lambda: named(ROD, -FOUR_TURNS, 12, feed=-9),
    "pitch 1.5": lambda: named(ROD, FOUR_TURNS[:200], 12, feed=18),
    "pitch 0.4, curved": lambda: named(ROD, helix(0, 7)[0], 12, feed=5, detector="curved"),
    "helix, displaced": lambda: named(ROD, FOUR_TURNS, 12, feed=9, detector_offset=24),
    "tilted helix": lambda: named(ROD, FOUR_TURNS, 12, feed=9, tilt=5),
    "stack of scans": lambda: by_vectors(
        ROD, circle(FOUR_TURNS, np.repeat([-13.5, -4.5, 4.5, 13.5], 72)), 12, slices=72
    ),
    "parallel helix": lambda: by_vectors(
        ROD, circle(FOUR_TURNS, RISE, source=1e5), 12, slices=72, parallel=True
    ),
    "slant": lambda: named(BALL, slant=15),
    "curved": lambda: named(BALL, detector="curved"),
    "off centre": lambda: named(BALL, centre=(3, -2, 1)),
    "mirrored short scan": lambda: by_vectors(
        ROD[:1], circle(TURN[:43]) * np.c_[[1, 1, -1, -1]], 36, slices=48
    ),
    "rolled": lambda: by_vectors(BALL, rolled(circle(), 0.4), 40),
    "transposed": lambda: by_vectors(BALL, circle()[:, [0, 1, 3, 2]], 40, 28),
    "about x": lambda: by_vectors(BALL, circle()[..., [2, 0, 1]], 40),
}


@pytest.mark.parametrize("name", SCANS)
def test_projection_and_fbp_match_closed_forms(name):
    g, data, shapes = SCANS[name]()
    truth = picture(shapes, g.image_shape, g.centre)
    assert relative_error(lpd.RayTransform(g)(truth), data) < 0.045
    volume = lpd.fbp(data, g)
    blurred_axes = (0, 1) if name == "about x" else (1, 2)
    assert is_as_fbp(volume, shapes, g.centre, 12, blurred_axes)
    assert not is_as_fbp(volume, shapes, np.add(g.centre, [0.5, 0, 0]), height=12)
    is_even = picture([(1, 0, 8, -3, 3, 2, 2)], g.image_shape, g.centre) == np.float32(MU)
    assert volume.numpy()[is_even].mean() == pytest.approx(MU, rel=0.025)


@pytest.mark.parametrize("is_parallel", [False, True])
def test_laminography_gives_a_ball_the_share_of_its_spectrum_that_is_measured(is_parallel):
    ball, tilt = [(1, 0, 0, 0, 8, 8, 8)], 35
    vectors = circle(tilt=tilt, source=1e5 if is_parallel else 100)
    g, data, _ = by_vectors(ball, vectors, 40, parallel=is_parallel)
    assert relative_error(lpd.RayTransform(g)(picture(ball, g.image_shape)), data) < 0.05
    middle = lpd.fbp(data, g)[11:13, 19:21, 19:21].mean()
    assert middle == pytest.approx(MU * np.cos(np.radians(tilt)), rel=0.02)


def test_tilt_raises_the_source_towards_the_higher_rows():
    g, data, _ = named(BEADS, tilt=30)
    assert error(lpd.fbp(data, g), BEADS) < 0.6 * error(lpd.fbp(data, g.replace(tilt=-30)), BEADS)


def random_orbit(seed):
    rng = np.random.default_rng(seed)
    vectors = circle(rng.uniform(0, 360, 5), rng.uniform(-4, 4, 5), slant=rng.uniform(-20, 20))
    vectors[:, 2:] *= rng.uniform(0.3, 2, (1, 2, 1)) * rng.choice([-1, 1], (1, 2, 1))
    if seed % 2:
        vectors = Rotation.random(random_state=seed).apply(vectors.reshape(-1, 3)).reshape(-1, 4, 3)
    is_parallel, is_curved = seed % 3 == 0, seed % 3 == 1
    return lpd.VectorBeam(
        tuple(rng.integers(5, 36, 3)),
        rng.uniform(0.6, 1.5),
        as_parallel(vectors) if is_parallel else vectors,
        tuple(rng.integers(3, 40, 2)),
        parallel=is_parallel,
        detector="curved" if is_curved else "flat",
        centre=rng.uniform(-3, 3, 3),
    )


@pytest.mark.parametrize("seed", range(18))
def test_any_orbit_has_its_exact_transpose_and_is_stored_whole(seed):
    g = random_orbit(seed)
    ray, x, y = lpd.RayTransform(g), torch.rand(g.image_shape), torch.rand(g.sinogram_shape)
    (projected := ray(x.requires_grad_())).backward(y)
    assert (projected * y).sum().item() == pytest.approx((x * x.grad).sum().item(), rel=1e-4)
    assert projected.any() and geometry_from_dict(g.to_dict()) == g
    assert isinstance(native_projector(g), ObliqueProjector if seed % 2 else ColumnProjector)


@pytest.mark.parametrize("seed", range(0, 18, 2))
def test_both_kernels_agree_where_both_apply(seed):
    g = random_orbit(seed)
    x = torch.rand(1, *g.image_shape)
    assert relative_error(ObliqueProjector(g).project(x), ColumnProjector(g).project(x)) < 1e-4


@pytest.mark.parametrize("orbit", [{"feed": 20}, {"tilt": 30}, {"detector": "curved"}])
def test_fbp_has_a_gradient(orbit):
    g = lpd.ConeBeam((8, 10, 10), 4, np.arange(40) * 0.3, (6, 12), 8, 100, 100, **orbit)
    y, x = torch.rand(g.sinogram_shape), torch.rand(g.image_shape)
    plain, traced = lpd.fbp(y, g), lpd.fbp(y.requires_grad_(), g)
    traced.backward(x)
    assert relative_error(traced.detach(), plain) < 1e-3
    assert (y * y.grad).sum().item() == pytest.approx((plain * x).sum().item(), rel=2e-3)


@pytest.mark.parametrize("seed", range(4))
def test_a_part_of_a_helix_projects_as_the_whole_does(seed):
    rng, g = np.random.default_rng(seed), cone(-FOUR_TURNS, 12, 50, feed=9, tilt=seed * 3)
    x, slices = torch.zeros(g.image_shape), range(first := int(rng.integers(5, 30)), first + 6)
    x[first : first + 6] = torch.rand(6, 40, 40)
    low, high = g.slice_heights()[[slices[0], slices[-1]]]
    rows, views = g.seeing(low - 1, high + 1, g.corner_radius)
    whole, part = (
        lpd.RayTransform(g)(x),
        lpd.RayTransform(g.part(slices, rows, views))(x[first : first + 6]),
    )
    assert relative_error(part, whole[rows.start : rows.stop, views.start : views.stop]) < 1e-4
    assert float(part.sum() / whole.sum()) == pytest.approx(1, rel=1e-4) and len(views) < len(
        g.angles
    )


@pytest.mark.parametrize("beam", ["parallel", "fan", "fourier"])
def test_an_image_off_centre_is_a_window_of_the_whole(beam):
    side, rays = (400, (100, 500, 1.0)) if beam == "fourier" else (24, (40, 70, 1.0))
    kind = lpd.FanBeam if beam == "fan" else lpd.ParallelBeam
    distances = (90, 30) if beam == "fan" else ()
    whole = kind((side + 16, side + 16), 1, *rays, *distances)
    window = kind((side, side), 1, *rays, *distances, centre=(5, 3))
    place, image = np.s_[5 : side + 5, 13 : side + 13], torch.zeros(whole.image_shape)
    image[place] = torch.rand(side, side)
    sinogram = lpd.RayTransform(whole)(image)
    assert relative_error(lpd.RayTransform(window)(image[place]), sinogram) < 2e-3
    assert relative_error(lpd.fbp(sinogram, window), lpd.fbp(sinogram, whole)[place]) < 5e-3
    if beam != "fourier":
        pytest.importorskip("astra")
        assert relative_error(lpd.RayTransform(window, "astra")(image[place]), sinogram) < 0.05


def test_the_native_projector_obeys_a_fans_vectors_as_astra_does():
    pytest.importorskip("astra")

    class Wobbling(lpd.FanBeam):
        def vectors(self):
            return super().vectors() + np.outer(np.sin(3 * self.angles), [4, 2, -3, 1, 0.1, 0.1])

    g, x = Wobbling((32, 32), 1, 30, 60, 1.5, 80, 40), picture(BALL, (1, 32, 32))[0]
    assert relative_error(lpd.RayTransform(g)(x), lpd.RayTransform(g, "astra")(x)) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("name", ["helix", "slant", "rolled", "tilted helix"])
def test_rtk_projects_the_same(name):
    pytest.importorskip("itk")
    from rtk_oracle import Rtk

    g, _, shapes = SCANS[name]()
    truth = picture([(*shape[:-1], min(shape[-1], 25)) for shape in shapes], g.image_shape)
    assert relative_error(lpd.RayTransform(g)(truth), Rtk(g).project(truth)) < 0.005


@pytest.mark.slow
@pytest.mark.parametrize("name", ["helix", "laminography"])
def test_tv_and_the_general_network_beat_fbp_on_an_object_that_leaves_the_grid(name):
    if name == "helix":
        g, data, shapes = named(ROD, FOUR_TURNS[:216], 12, feed=9)
        g = g.replace(image_shape=(24, 40, 40)).views(slice(None, None, 3))
    else:
        g, data, shapes = named([(0.5, 0, 0, 0, 500, 500, 4), *BEADS[:3]], rows=40, tilt=35)
        g = g.replace(image_shape=(12, 40, 40)).views(slice(None, None, 3))
    data = data[:, ::3] + np.random.default_rng(0).normal(0, 0.02, g.sinogram_shape).astype("f")
    results = lpd.tv(data, g, 0.2, 40, positive=True), lpd.load("general", geometry=g)(data)
    by_fbp = error(lpd.fbp(data, g), shapes)
    assert [error(result, shapes) < 0.8 * by_fbp for result in results] == [True, True]


def test_a_helix_in_golden_steps_gets_a_rough_fbp_and_says_so():
    vectors = circle(np.arange(300) * 137.5, np.linspace(-18, 18, 300))
    g, data, _ = by_vectors(ROD, vectors, 12)
    with pytest.warns(Doubtful, match="shading"):
        assert error(lpd.fbp(data, g), ROD) < 0.2


def test_many_turns_in_radians_do_not_look_like_degrees():
    with warnings.catch_warnings(action="error"):
        cone(FOUR_TURNS, feed=9).views(slice(None, None, 2)).coarser()
    with pytest.raises(lpd.LpdError, match="look like degrees"):
        cone(np.degrees(FOUR_TURNS), feed=9)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: lpd.VectorBeam((8, 8, 8), 1, circle()[:, :3], (4, 4)), r"shape \(views, 12\)"),
        (lambda: lpd.VectorBeam((8, 8, 8), 1, circle() * np.nan, (4, 4)), "NaN"),
        (lambda: lpd.VectorBeam((8, 8, 8), 30, circle(), (4, 4)), "source is inside"),
        (lambda: lpd.VectorBeam((8, 8, 8), 1, circle()[:, [0, 1, 2, 2]], (4, 4)), "do not meet"),
        (lambda: lpd.VectorBeam((8, 8, 8), 1, circle(), (4, 4), radius=9), "curved"),
        (lambda: cone(tilt=90), "tilt must be from"),
        (lambda: cone(tilt=5, centre=(90, 0)), "source is inside"),
        (lambda: cone(centre=(1, 2, 3), height=4), "say the same"),
        (lambda: lpd.ParallelBeam((8, 8), 1, 4, 8, 1, centre=(1, 2, 3)), r"\(x, y\)"),
        (lambda: lpd.fbp(torch.ones(12, 288, 40), cone(FOUR_TURNS, 12, feed=30)), "too steeply"),
    ],
)
def test_bad_orbits_are_refused(build, cause):
    with pytest.raises(lpd.LpdError, match=cause):
        build()
