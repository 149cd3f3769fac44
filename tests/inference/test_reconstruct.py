import shlex
import subprocess
import sys
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest
import scipy.io
import tifffile
import torch
from helpers import FAN, TINY, blob, relative_error

import lpd
from lpd.ct.geometry_files.geometry_file import read_geometry

G = lpd.ParallelBeam((40, 40), 0.5, np.radians(np.r_[0:180:2]), 64, 0.5)
IMAGE, SINOGRAM = (0.1 * array.numpy() for array in blob(G))
GRID = ["--model", "fbp", "--filter", "ramp", "--size", 40, "--pixel-size", 0.5]
FLAGS = [*GRID, "--angles", "0:178", "--detector-spacing", 0.5]
YAML = """beam: fan
image_shape: [20, 20]
pixel_size: 2.0  # µm would be wrong
angles: 24
detector_count: 36
detector_spacing: 3.0
source_distance: 90
detector_distance: 70
"""


@pytest.fixture
def reconstruct(cli):
    def call(source, *flags):
        cli("reconstruct", source, "out, [é].npy", "--overwrite", *flags)
        return np.load("out, [é].npy")

    return call


def write_hdf5(path, arrays, **options):
    with h5py.File(path, "w", **options) as file:
        for name, array in arrays.items():
            file[name] = array


def write_matlab_73(path, arrays):
    write_hdf5(path, {k: np.atleast_2d(v).T for k, v in arrays.items()}, userblock_size=512)
    with Path(path).open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


WRITERS = {
    "in.npy": np.save,
    "in.npz": lambda path, array: np.savez_compressed(path, any_name=array),
    "in.tif": lambda path, array: tifffile.imwrite(path, array, photometric="minisblack"),
    "packed.tif": lambda path, a: tifffile.imwrite(
        path, a, photometric="minisblack", compression="zlib"
    ),
    "in.h5": lambda path, array: write_hdf5(path, {"scan/sinogram": array, "other": array[::2]}),
    "in.mat": lambda path, array: scipy.io.savemat(path, {"g": array}),
    "new.mat": lambda path, array: write_matlab_73(path, {"g": array}),
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("gain", [1, np.arange(3)[:, None, None]], ids=["slice", "stack"])
def test_every_input_format(reconstruct, name, gain):
    WRITERS[name](name, gain * SINOGRAM)
    assert relative_error(reconstruct(name, *FLAGS), gain * IMAGE) < 0.03


@pytest.mark.parametrize(
    ("name", "read"),
    [
        ("a.tiff", tifffile.imread),
        ("a.h5", lambda path: h5py.File(path)["image"][:]),
        ("a.nii", lambda path: nibabel.load(path).get_fdata().T.squeeze()),
        ("a.nii.gz", lambda path: nibabel.load(path).get_fdata().T.squeeze()),
    ],
)
@pytest.mark.parametrize("data", [SINOGRAM, np.stack([SINOGRAM, 2 * SINOGRAM])], ids=["one", "two"])
def test_every_output_format(cli, reconstruct, name, read, data):
    np.save("in.npy", data)
    cli("reconstruct", "in.npy", name, *FLAGS)
    np.testing.assert_array_equal(read(name), reconstruct("in.npy", *FLAGS))
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("unit", ["degrees", "radians"])
def test_raw_counts_with_an_off_centre_axis_and_a_dead_cell(reconstruct, unit):
    transmitted = np.exp(-0.1 * blob(G.replace(detector_offset=1.6))[1].numpy())[:, None]
    beam = np.linspace(3000, 5000, 64) * (np.arange(64) != 30)
    arrays = {
        "data": (100 + beam * transmitted).round().astype(np.uint16),
        "data_white": np.tile(100 + beam, (4, 1, 1)),
        "data_dark": np.full((2, 1, 64), 100),
        "theta": np.degrees(G.angles) if unit == "degrees" else G.angles,
    }
    write_hdf5("in.h5", {f"exchange/{name}": array for name, array in arrays.items()})
    assert (
        relative_error(reconstruct("in.h5", *GRID, "--detector-spacing", 0.5), IMAGE[None]) < 0.04
    )


@pytest.mark.parametrize("version", [5, 7.3])
def test_a_helsinki_struct_with_its_last_angle_repeated(reconstruct, version):
    g = lpd.FanBeam((40, 40), 0.5, np.radians(np.r_[0:361:2]), 100, 0.5, 80, 40)
    image, sinogram = (array.numpy() for array in blob(g))
    values = {"distanceSourceOrigin": 80, "distanceSourceDetector": 120, "pixelSizePost": 0.5}
    values["angles"] = np.degrees(g.angles)
    if version == 5:
        scipy.io.savemat("in.mat", {"CtDataLimited": {"sinogram": sinogram, "parameters": values}})
    else:
        nested = {f"CtDataFull/parameters/{key}": value for key, value in values.items()}
        write_matlab_73("in.mat", nested | {"CtDataFull/sinogram": sinogram})
    assert relative_error(reconstruct("in.mat", *GRID), image) < 0.03
    thinned = reconstruct("in.mat", *GRID, "--views", 90, "--bin", 3, "--save-geometry", "g.yaml")
    assert relative_error(thinned, image) < 0.08
    np.testing.assert_allclose(read_geometry(Path("g.yaml")).angles, np.radians(np.r_[0:360:4]))


@pytest.mark.parametrize(
    ("data", "asked", "answer"),
    [
        (np.exp(-SINOGRAM), "--input transmitted", ["--input", "transmitted"]),
        (1e4 * np.exp(-SINOGRAM), "--photons", ["--input", "counts", "--photons", "1e4"]),
        (SINOGRAM.T, "--layout da", ["--layout", "da"]),
        (SINOGRAM[:, None], "--layout asd", ["--layout", "asd"]),
    ],
)
def test_it_asks_where_it_cannot_tell(reconstruct, data, asked, answer):
    np.savez("in.npz", sinogram=data, angles=G.angles, detector_spacing=0.5)
    with pytest.raises(SystemExit, match=asked):
        reconstruct("in.npz", *GRID)
    assert relative_error(reconstruct("in.npz", *GRID, *answer).squeeze(), IMAGE) < 0.03


def test_a_square_sinogram_is_not_taken_on_trust(reconstruct):
    np.save("in.npy", SINOGRAM[:64].T)
    with pytest.raises(SystemExit, match="--layout"):
        reconstruct("in.npy", *GRID, "--angles", "0:126")


def test_tv_without_a_weight_beats_fbp_on_noisy_data(reconstruct):
    np.save("in.npy", SINOGRAM + np.random.default_rng(0).normal(0, 0.02, SINOGRAM.shape))
    tv = reconstruct("in.npy", "--model", "tv", "--iterations", 200, *FLAGS[4:])
    assert relative_error(tv, IMAGE) < 0.7 * relative_error(reconstruct("in.npy", *FLAGS), IMAGE)


def test_bad_files_name_the_cause_and_leave_nothing(cli):
    np.save("nan.npy", [SINOGRAM] * 4 + [np.where(SINOGRAM > 0.4, np.nan, SINOGRAM)])
    np.save("flat.npy", SINOGRAM[0])
    np.savez("pickle.npz", sinogram=np.array([[{}] * 2] * 2))
    np.savez("two.npz", a=SINOGRAM, b=SINOGRAM)
    Path("cut.npy").write_bytes(Path("nan.npy").read_bytes()[:999])
    Path("text.npy").write_text("1,2,3")
    with h5py.File("huge.h5", "w") as file:
        file.create_dataset("data", (10**6, 10**6), "float32", chunks=(8, 8))
    causes = {
        "nan.npy": "NaN .* slice 4",
        "flat.npy": "shape",
        "pickle.npz": "never unpickled",
        "two.npz": "--key",
        "cut.npy": "truncated",
        "text.npy": "not a .npy",
        "huge.h5": "over the limit",
        "missing.npy": "not a file",
    }
    for name, cause in causes.items():
        with pytest.raises(SystemExit, match=f"{name}.*{cause}"):
            cli("reconstruct", name, "out.npy", *FLAGS)
    assert not list(Path().glob("*out*"))


def test_a_users_picture_is_not_replaced_by_the_preview(cli):
    np.save("in.npy", SINOGRAM)
    Path("out.png").write_text("mine")
    assert "out.npy.png" in cli("reconstruct", "in.npy", "out.npy", *FLAGS, "--overwrite")
    assert Path("out.png").read_text() == "mine"


@pytest.mark.slow
@pytest.mark.parametrize("forward_model", ["linear", "beer_lambert"])
def test_the_refusal_gives_a_command_that_trains_a_fitting_model(reconstruct, train, forward_model):
    sinogram = blob(FAN)[1]
    data = sinogram if forward_model == "linear" else (-0.02 * sinogram).exp()
    np.save("in.npy", data)
    Path("scan.yaml").write_text(YAML, encoding="utf-8")
    train("other", *TINY, f"forward_model={forward_model}")
    with pytest.raises(SystemExit, match="a fan beam, not parallel") as refusal:
        reconstruct("in.npy", "--model", "other", "--geometry", "scan.yaml")
    overrides = shlex.split(str(refusal.value).splitlines()[1])[3:]
    train(
        "own",
        *overrides,
        *TINY,
        "data.downscale=1",
        "compile=false",
        f"forward_model={forward_model}",
    )
    torch.testing.assert_close(
        torch.tensor(reconstruct("in.npy", "--model", "own")), lpd.load("own")(data)
    )

    np.save("far.npy", 1000 * sinogram)
    flags = ["far.npy", "--model", "own", "--input", "line-integrals"]
    with pytest.raises(SystemExit, match="outside the model's training range"):
        reconstruct(*flags)
    assert relative_error(reconstruct(*flags, "--mu", 1000), 1000 * lpd.load("own")(data)) < 1e-4


@pytest.mark.parametrize(
    "content",
    [
        YAML.encode("utf-8-sig"),
        YAML.encode("utf-16"),
        YAML.encode("utf-16-be"),
        YAML.encode("cp1252"),
        YAML.replace("\n", "\r\n").encode(),
        YAML.upper().encode(),
        YAML.replace(": ", ":\t").replace("90", "9e1").replace("36", "036").encode(),
    ],
)
def test_geometry_yaml_as_people_save_it(content):
    Path("g.yaml").write_bytes(content)
    assert read_geometry(Path("g.yaml")) == FAN


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("3.0", "3,0", "line 6: detector_spacing is '3,0'"),
        ("pixel_size", "pixelsize", "Did you mean pixel_size"),
        ("24", "[0, 0.5, 1]", "degrees or radians"),
        ("beam: fan", "beam: fan\nBeam: parallel", "twice"),
        ("90", "!!python/object/apply:os.getcwd []", "source_distance"),
    ],
)
def test_an_unclear_geometry_file_is_refused(old, new, message):
    Path("g.yaml").write_text(YAML.replace(old, new), encoding="utf-8")
    with pytest.raises(lpd.LpdError, match=message):
        read_geometry(Path("g.yaml"))


@pytest.mark.parametrize("name", ["run", "prepare", "reconstruct", "report", "inspect", "sample"])
def test_help_does_not_wait_for_torch(name):
    line = [sys.executable, "-X", "importtime", "-m", f"lpd.{name}", "--help"]
    result = subprocess.run(line, capture_output=True, text=True, check=True)
    assert name in result.stdout and " torch\n" not in result.stderr


@pytest.mark.slow
def test_helsinki_matches_the_organisers_image(reconstruct, real_data):
    folder, pixel = real_data / "measured", 0.148322
    expected = scipy.io.loadmat(folder / "htc2022_ta_full_recon_fbp.mat")["reconFullFbp"] / pixel
    image = reconstruct(
        folder / "htc2022_ta_full.mat", "--model", "fbp", "--size", 512, "--pixel-size", pixel
    )
    assert relative_error(image, expected) < 0.06
    assert image.mean() == pytest.approx(expected.mean(), rel=0.005)


def test_the_tooths_axis_is_found(reconstruct, real_data):
    reconstruct(real_data / "measured/tooth.h5", "--model", "fbp", "--save-geometry", "g.yaml")
    assert 319.5 - read_geometry(Path("g.yaml")).detector_offset == pytest.approx(295.6, abs=0.5)
