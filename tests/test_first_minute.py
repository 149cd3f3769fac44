"""`lpd sample`, `lpd inspect`, and the page that `lpd reconstruct` adds."""

import base64
import io
import json
import re
import shlex
import shutil
import zlib
from pathlib import Path

import numpy as np
import pytest
import tifffile
from helpers import discs, parallel
from PIL import Image

from lpd import sample
from lpd.io.pages import page_copy


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    sample.write_sample(folder := tmp_path_factory.mktemp("sample"))
    return folder


@pytest.fixture
def scan(_seeded, written):
    return Path(shutil.copytree(written, "my scan"))


def test_the_sample_and_the_command_that_it_prints_give_its_object(cli):
    _, *words = shlex.split(cli("sample", "new/my scan").partition("Next: ")[2])
    cli(*words, "--model", "fbp")
    volume = tifffile.imread("volume.tif")
    z, y, x = np.ix_(*[0.2 * (np.arange(n) - (n - 1) / 2) for n in volume.shape])
    truth = sum(
        value * (((x - p) / a) ** 2 + ((-y - q) / b) ** 2 + ((z - r) / c) ** 2 < 1)
        for value, p, q, r, a, b, c in sample.ellipsoids()
    )
    errors = [np.linalg.norm(v - truth) for v in (volume, volume[::-1], volume[:, ::-1])]
    assert errors[0] < 0.3 * np.linalg.norm(truth) and errors[0] == min(errors)
    assert volume[truth > 0].mean() == pytest.approx(truth[truth > 0].mean(), rel=0.1)
    assert "simulated" in Path("new/my scan/README.txt").read_text()


@pytest.mark.parametrize("name", ["mine.txt", "."])
def test_the_sample_replaces_nothing(cli, name):
    Path("mine.txt").write_text("mine")
    with pytest.raises(SystemExit, match="already exists"):
        cli("sample", name)
    assert [path.read_text() for path in Path().iterdir()] == ["mine"]


def test_inspect_tells_the_scan_as_its_flags_leave_it_and_writes_nothing(cli, scan):
    said = cli("inspect", scan, "--views", 30, "--slices", "3:9")
    assert float(re.search(r"Rotation axis +column ([\d.]+)", said)[1]) == pytest.approx(50.2, 0.01)
    assert re.search(r"Views +30, from 0 to -3\d\d degrees, of the 90", said)
    assert "lpd reconstruct 'my scan' --views 30 --slices 3:9 volume.tif" in said
    assert re.search("Result +6 slices", said)
    assert list(Path().iterdir()) == [scan]


def test_inspect_lists_defaults_as_assumed_and_gives_the_flag_for_a_doubt(cli):
    np.save("scan.npy", discs(parallel(np.r_[0:360:4.0], 64, axis=35), 24)[1])

    def parts(*flags):
        said = " ".join(cli("inspect", "scan.npy", "--angles", "0:356", *flags).split())
        return re.search("(.*) Assumed (.*) Looks wrong (.*) To rec", said).groups()

    read, assumed, _ = parts()
    assert " mm" not in read and re.search(r"as with --axis (34\.9|35)", read)
    assert all(words in assumed for words in ("not mm", "parallel", "line integrals"))
    assert re.search(r"Pass --axis (34\.9|35)", parts("--axis", "31")[2])
    working = cli("inspect", "scan.npy", "--axis", "31", "--angles", "0:356").split()
    assert "31" not in working[-6:] and float(working[-2]) == pytest.approx(35, abs=0.1)
    flags = "--axis 35 --beam parallel --input line-integrals --detector-spacing 2"
    assert parts(*flags.split())[1:] == ("- Nothing.", "- Nothing.")


@pytest.mark.slow
@pytest.mark.parametrize("flags", ["--slices 3:16", "--slices 20:41 --beam fan --mu 2"])
@pytest.mark.parametrize("most", [10**6, 3000])
def test_the_page_beside_a_volume_holds_it_and_its_fbp(cli, scan, monkeypatch, flags, most):
    monkeypatch.setattr(page_copy, "MAX_VOXELS", most)
    monkeypatch.setattr(page_copy, "_MIN_VOXELS", 300)
    flags = [*flags.split(), "--size", 24, "--views", 12, "--axis", 50.2, "--direction", "forward"]
    cli("reconstruct", scan, "fbp.npy", "--model", "fbp", *flags)
    said = cli("reconstruct", scan, "tv.npy", "--model=tv", "--weight=1", "--iterations=2", *flags)
    page = Path("tv.html").read_text()
    assert "tv.html" in said and ("reduced copy" in page) == (most == 3000)
    volumes = json.loads(re.search('id="volumes">(.*)</script>', page)[1])
    for name, blocks in zip(["tv", "fbp"], volumes, strict=True):
        assert len(blocks) == (4 if most == 3000 else 1)
        for block in blocks:
            kept = np.ix_(*(a["first"] + a["step"] * np.arange(a["count"]) for a in block["axes"]))
            planes = np.frombuffer(zlib.decompress(base64.b64decode(block["data"])), "u1")
            levels = np.cumsum([1, 256] @ planes.reshape(2, -1)) % 2 ** block["bits"]
            values = block["low"] + levels * block["step"]
            np.testing.assert_allclose(values, np.load(f"{name}.npy")[kept].ravel(), atol=1e-5)


def test_the_sharpest_trial_on_the_page_is_at_the_true_axis(cli, scan):
    cli("inspect", scan, "--axis", sample.AXIS + 4, "--output", "scan.html")
    pattern = r'base64,([^"]*)" alt="">\s.*\s.*--axis ([\d.]+)'
    trials = {
        float(column): np.asarray(Image.open(io.BytesIO(base64.b64decode(picture))), float)
        for picture, column in re.findall(pattern, Path("scan.html").read_text())
    }
    assert len(trials) == 5 and max(trials, key=lambda at: trials[at].std()) == sample.AXIS


@pytest.mark.parametrize("page", [[], ["--output", "scan.html"]])
def test_a_scanners_file_without_its_frames(cli, scan, page):
    text = (scan / "simulated.xtekct").read_text().replace("=100.0", "=76.75119590759")
    Path("alone.xtekct").write_text(text)
    said = " ".join(cli("inspect", "alone.xtekct", *page).split())
    for words in ["76.75119590759 mm", "400 mm", "96 x 64", "Views 90", "are not beside it"]:
        assert words in said and (not page or words.split()[-1] in Path(page[1]).read_text())


def test_what_was_read_comes_before_an_error(cli, scan, capsys):
    (scan / "simulated_0007.tif").unlink()
    with pytest.raises(SystemExit, match=r"simulated_0007\.tif is missing"):
        cli("inspect", scan)
    assert "400 mm" in capsys.readouterr().out
    np.save("bare.npy", np.ones((5, 6, 7)))
    with pytest.raises(SystemExit, match=r"--angles|--layout"):
        cli("inspect", "bare.npy")
    assert "5 x 6 x 7" in capsys.readouterr().out


def test_inspect_replaces_only_its_own_page(cli, scan):
    alone = shutil.copy(scan / "simulated.xtekct", ".")
    Path("mine.html").write_text("mine")
    for page, message in [("mine.html", "--overwrite"), ("scan.png", r"end in \.html")]:
        with pytest.raises(SystemExit, match=message):
            cli("inspect", alone, "--output", page)
    for flags in (["--overwrite"], []):
        cli("inspect", alone, "--output", "mine.html", *flags)
    assert "400 mm" in Path("mine.html").read_text()


@pytest.mark.parametrize(
    ("flags", "size"),
    [([], "2 slices with 64 x 64 pixels."), (["--detector-spacing", 2], "pixels of 2 mm.")],
)
def test_the_page_gives_lengths_only_if_the_scan_does(cli, flags, size):
    np.save("scan.npy", [discs(parallel(np.r_[0:180:4.0], 64), 24)[1]] * 2)
    cli("reconstruct", "scan.npy", "out.npy", "--angles", "0:176", "--model", "fbp", *flags)
    assert size in Path("out.html").read_text()
