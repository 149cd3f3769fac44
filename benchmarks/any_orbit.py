"""Helices and laminography: python any_orbit.py speed | quality [PNG SCANS] | length | mayo."""

import shutil
import sys
import tempfile
from functools import partial
from pathlib import Path

import numba
import numpy as np
import tifffile
import torch
from common import seconds, usage
from matplotlib.figure import Figure
from measured import FOLDER, Case
from torch.nn.functional import avg_pool3d, interpolate, pad

import lpd
from lpd.common.array_type import Array
from lpd.ct.extent import cropped

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import orbit_files
import orbits


@numba.njit(fastmath=True, error_model="numpy")
def scalar_joseph(volume: Array, vectors: Array, data: Array) -> None:
    """One ray and one plane at a time, through a cube with a border of zeros."""
    side, (rows, views, cells) = len(volume) - 3, data.shape
    strides, flat = np.array([1, side + 3, (side + 3) ** 2]), volume.ravel()
    source, ray = np.empty(3), np.empty(3)
    for view in range(views):
        for row in range(rows):
            for cell in range(cells):
                for i in range(3):
                    start, middle, across, up = vectors[view, :, i]
                    end = middle + (cell - (cells - 1) / 2) * across + (row - (rows - 1) / 2) * up
                    source[i], ray[i] = start + (side + 1) / 2, end - start
                a = 0 if abs(ray[0]) >= abs(ray[1]) else 1
                a = a if abs(ray[a]) >= abs(ray[2]) else 2
                b, c = (a + 1) % 3, (a + 2) % 3
                db, dc, total = ray[b] / ray[a], ray[c] / ray[a], 0.0
                b0, c0 = source[b] - source[a] * db, source[c] - source[a] * dc
                sa, sb, sc = strides[a], strides[b], strides[c]
                for plane in range(1, side + 1):
                    p, q = b0 + plane * db, c0 + plane * dc
                    if 0 < p < side + 1 and 0 < q < side + 1:
                        at, fp, fq = plane * sa + int(p) * sb + int(q) * sc, p - int(p), q - int(q)
                        near = flat[at] + fp * (flat[at + sb] - flat[at])
                        far = flat[at + sc] + fp * (flat[at + sb + sc] - flat[at + sc])
                        total += near + fq * (far - near)
                data[row, view, cell] = total * np.sqrt(1 + db * db + dc * dc)


def _there_and_back(g: lpd.ConeBeam) -> float:
    ray, x = lpd.RayTransform(g), torch.rand(g.image_shape)
    return seconds(lambda: ray.adjoint(ray(x)))


def speed() -> None:
    """On one thread."""
    torch.set_num_threads(1)
    for rows, turns in [(32, 4), (96, 2)]:
        angles, times = np.arange(120 * turns) * np.pi / 60, []
        for feed, slices in [(0, rows), (rows, rows * (turns + 1))]:
            shape, detector = (slices, 128, 128), (rows, 160)
            g = lpd.ConeBeam(shape, 1, angles, detector, 2, 400, 400, feed=feed or 1e-9)
            times.append(_there_and_back(g))
        print(
            f"{rows} rows: a circle {times[0]:.3f} s, a helix {times[1] / times[0]:.2f} times that"
        )

    spiral = np.arange(270) * np.pi / 45
    orbits_of_a_cube = {
        "A helix": lpd.ConeBeam((128,) * 3, 1, spiral, (64, 176), 2, 400, 400, feed=42),
        "A tilt of 35 degrees": lpd.ConeBeam((128,) * 3, 1, 90, (160, 176), 2, 400, 400, tilt=35),
    }
    for name, g in orbits_of_a_cube.items():
        x, plain = torch.rand(g.image_shape), np.zeros(g.sinogram_shape, "f")
        padded, vectors = np.pad(x.flip(1).numpy(), (1, 2)), g.orbit.vectors.reshape(-1, 4, 3)
        ours = _there_and_back(g)
        scalar = 2 * seconds(partial(scalar_joseph, padded, vectors.copy(), plain))
        np.testing.assert_allclose(plain, lpd.RayTransform(g)(x), atol=0.1)
        print(
            f"{name}: {ours:.2f} s; a scalar tracer, twice: {scalar:.2f} s ({scalar / ours:.1f}x)"
        )


CONE = lpd.ConeBeam((40, 64, 64), 1, 60, (56, 72), 2, 200, 200)
# The scan, and the object: its shape, and whether it is cut to a cylinder.
SCANS = {
    "circle": (CONE, (80, 64, 64), True),
    "helix": (
        CONE.replace(angles=np.arange(180) * np.pi / 30, detector_rows=16, feed=16),
        (80, 64, 64),
        True,
    ),
    "laminography": (CONE.replace(image_shape=(24, 64, 64), tilt=30), (16, 64, 64), True),
    "wide plate": (CONE.replace(image_shape=(12, 64, 64), tilt=30), (12, 192, 192), False),
}


def simulated(name: str, scan: str) -> Case:
    """60 views a turn with 2% noise, from a grid twice as fine."""
    volume = tifffile.imread(FOLDER.parent / f"volumes/{name}.tif").astype(np.float32)
    volume /= np.percentile(volume, 99.5)
    g, whole, is_round = SCANS[scan]
    spare = np.maximum(np.subtract(whole, volume.shape), 0)
    volume = np.pad(volume, [(n // 2, n - n // 2) for n in spare], "reflect")
    middle = torch.tensor(cropped(volume, whole))
    fine = interpolate(middle[None, None], scale_factor=2, mode="trilinear")[0, 0]
    if is_round:
        fine *= torch.from_numpy(np.hypot(*np.mgrid[-63.5:64, -63.5:64]) < 61)
    air = max(g.image_shape[0] - whole[0], 0)
    fine = pad(fine, (0, 0, 0, 0, air, air))
    clean = lpd.RayTransform(g.replace(image_shape=fine.shape, pixel_size=0.5))(fine)
    noise = torch.from_numpy(np.random.default_rng(0).standard_normal(clean.shape, "f"))
    truth = cropped(avg_pool3d(fine[None], 2)[0], g.image_shape)
    return Case(clean + 0.02 * clean.mean() * noise, g, truth, not is_round, peak=1)


def quality(picture: str | None = None, scans: str = ",".join(SCANS)) -> None:
    print("volume | best FBP | best 3D TV | general | lead on TV")
    cases = [(name, scan) for scan in scans.split(",") for name in ("sand", "polymer")]
    figure = Figure(figsize=(9, 2.8 * len(cases)), layout="constrained")
    for axes, (name, orbit) in zip(figure.subplots(len(cases), 4), cases, strict=True):
        case = simulated(name, orbit)
        tv, ours = max(case.tv_sweep(None, positive=True), key=case.psnr), case.network("general")
        scores = [case.best_fbp(), float(case.psnr(tv)), float(case.psnr(ours))]
        row = (f"{score:.2f}" for score in (*scores, scores[2] - scores[1]))
        print(f"{name}, {orbit}", *row, sep=" | ", flush=True)
        fbp = lpd.fbp(case.sinogram, case.geometry, truncated=case.is_cut_off)
        volumes = {"truth": case.reference, "FBP": fbp, "3D TV": tv, "general": ours}
        for axis, (title, volume) in zip(axes, volumes.items(), strict=True):
            cuts = volume[len(volume) // 2], torch.ones(2, 64), volume[:, 32]
            axis.imshow(torch.cat(cuts), cmap="gray", vmin=0, vmax=1)
            axis.set(title=title, xticks=[], yticks=[])
        axes[0].set_ylabel(f"{name}, {orbit}")
    if picture:
        figure.savefig(picture, dpi=80)


def _job(source: Path, flags: str) -> str:
    output = source.with_name("out.npy")
    line = [sys.executable, "-m", "lpd.reconstruct", str(source), str(output), "--overwrite"]
    used = usage([*line, *flags.split()])
    slices = len(np.load(output, mmap_mode="r"))
    each = used.core_seconds / slices
    return f"{slices} slices, {each:.2f} core-seconds each, {used.gigabytes:.2f} GB"


def length() -> None:
    """A noisy rod, with 32 x 128 cells and 180 views a turn."""
    chords = 2 * np.sqrt(np.maximum(0.4**2 - np.linspace(-0.5, 0.5, 128) ** 2, 0))
    rng = np.random.default_rng(0)
    for turns in (8, 80):
        with tempfile.TemporaryDirectory() as folder:
            scan = Path(folder, "scan.npy")
            for row in np.lib.format.open_memmap(scan, "w+", "f", (32, 180 * turns, 128)):
                row[:] = chords + 0.02 * rng.standard_normal(row.shape)
            flags = (
                f"--layout sad --angles 0:{360 * turns - 2} --feed 32 --detector-spacing 2 "
                "--source-distance 400 --detector-distance 400"
            )
            for model in ("fbp", "cgls --iterations 1 --memory 0.3"):
                print(
                    f"{turns} turns, {model}:", _job(scan, f"{flags} --model {model}"), flush=True
                )


def mayo(turns: str = "2", models: str = "fbp,general", picture: str = "") -> None:
    """A Siemens scanner's sizes, at pitch 0.6 with a flying focal spot."""
    sizes, count = (595, 1085.6, 1.28584, 2.18945), round(1152 * float(turns))
    angles, heights = np.arange(count) * np.pi / 576, (np.arange(count) - count / 2) / 1152 * 23
    spots, rng = np.outer(np.arange(count) % 2, [0, -0.66, 5.45]), np.random.default_rng(0)
    body = [
        (1, 0, 0, 0, 170, 120, 2000),
        (0.8, 0, -70, 0, 20, 20, 15),
        (-0.8, 80, 10, 9, 50, 60, 30),
    ]
    body += [(0.03, -70, 20, 0, 12, 12, 12)]
    exact = orbits.ct_pd_frames(body, angles, heights, spots, 369.625, sizes, (736, 32))
    noisy = (-np.log(rng.poisson(3e5 * np.exp(-frame)).clip(1) / 3e5) for frame in exact)
    with tempfile.TemporaryDirectory() as folder:
        orbit_files.write_ct_pd(Path(folder, "scan"), noisy, angles, heights, spots, 369.625, sizes)
        for model in models.split(","):
            cost = _job(Path(folder, "scan"), f"--model {model} --water auto")
            volume = np.load(Path(folder, "out.npy"))
            water = volume[5:-5, 180:220, 236:276]
            print(f"{model}: {cost}; water {water.mean():.1f} ± {water.std():.1f} HU", flush=True)
            if picture:
                shutil.copy(Path(folder, "out.png"), picture)


if __name__ == "__main__":
    {"speed": speed, "quality": quality, "length": length, "mayo": mayo}[sys.argv[1]](*sys.argv[2:])
