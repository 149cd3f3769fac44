"""The page beside a volume and that of `lpd inspect`, in a real browser."""

import os
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import discs, parallel
from selenium import webdriver
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.actions.wheel_input import ScrollOrigin

from lpd.io.image_file import Grid
from lpd.io.volume_page import MOST_VOXELS, ReducedCopy, write_volume_page

MARKUP = "<img src=x onerror=alert(1)>{{7*7}}&amp;'\"<!--<script>"
RECORD = {"command": f"lpd {MARKUP}", "model": MARKUP, "corrections": [f"</script>{MARKUP}"]}
every_width = pytest.mark.parametrize("width", [1280, 360])


@pytest.fixture(scope="module")
def browser():
    program = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "chrome"])), "")
    if not (program and (driver := shutil.which("chromedriver"))):
        pytest.skip("needs chromium and chromedriver on the PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = program
    flags = "headless disable-gpu disable-background-networking disable-component-update"
    for flag in flags.split() + ["no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0):
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as started:
        yield started


def show(browser, path, width):
    """Returns a function that finds elements. The page must fit the width, with no errors."""
    size = {"width": width, "height": 900, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)
    browser.get(Path(path).absolute().as_uri())
    assert browser.get_log("browser") == []
    assert browser.execute_script("return document.documentElement.scrollWidth") <= width
    return lambda selector: browser.find_elements("css selector", selector)


def greys(browser, canvas):
    script = "c = arguments[0]; return c.getContext('2d').getImageData(0, 0, c.width, c.height)"
    values = browser.execute_script(f"{script}.data.filter((_, i) => i % 4 == 0).join()", canvas)
    return np.array(values.split(","), int).reshape(-1, canvas.get_property("width"))


def copied(volume):
    copy = ReducedCopy(Grid(volume.shape, 0.5, 2))
    volume = volume.reshape(-1, *volume.shape[-2:])
    for first in range(0, len(volume), 7):
        copy.add(first, volume[first : first + 7])
    return copy


@every_width
def test_a_volume_is_scrolled_windowed_and_wiped(browser, width):
    result, fbp = np.random.default_rng(0).random((2, 9, 12, 16), np.float32)
    page = write_volume_page(Path(f"{MARKUP}.tif"), copied(result), copied(fbp), RECORD)
    find = show(browser, page, width)
    for id, value in [("low", "0.25"), ("high", "0.75")]:
        find(f"#{id}")[0].send_keys(Keys.CONTROL, "a", Keys.NULL, value)
    find(".cuts input")[1].send_keys(Keys.HOME, Keys.RIGHT)
    browser.execute_script("arguments[0].scrollIntoView()", first := find("canvas")[0])
    ActionChains(browser).scroll_from_origin(ScrollOrigin.from_element(first), 0, 50).perform()
    browser.execute_async_script("requestAnimationFrame(arguments[0])")
    assert [label.text for label in find("output")] == ["Slice 5", "Row 1", "Column 8"]
    for canvas, cut in zip(find("canvas"), [np.s_[5], np.s_[:, 1], np.s_[..., 8]], strict=True):
        half = result[cut].shape[1] // 2
        expected = np.hstack([fbp[cut][:, :half], result[cut][:, half:]])
        assert abs(greys(browser, canvas) - 510 * (expected - 0.25).clip(0, 0.5)).max() < 1
    find("#wipe")[0].send_keys(Keys.HOME)
    assert abs(greys(browser, first) - 510 * (result[5] - 0.25).clip(0, 0.5)).max() < 1
    ActionChains(browser).move_to_element_with_offset(first, 3, 3).perform()
    where, _, values = find("#value")[0].text.partition(": ")
    assert where == "Slice 5, row 6, column 8"
    assert float(values.split()[0]) == pytest.approx(result[5, 6, 8], abs=1e-4)
    assert find("h1")[0].text == f"{MARKUP}.tif" and not find("img")
    assert find("#corrections li")[0].text == RECORD["corrections"][0]
    assert "reduced" not in find("#size")[0].text


@every_width
def test_a_scan_is_shown_with_its_findings(browser, cli, width):
    g, name = parallel(np.r_[0:180:3.0], 48, axis=26), MARKUP
    Path(name).mkdir()
    for n, view in enumerate(np.stack([discs(g, radius)[1] for radius in (14, 17, 20)], 1)):
        np.save(f"{name}/{name}{n + (n > 9)}.npy", view)
    cli("inspect", name, "--angles=0:177", "--axis=26", "--output=scan.html")
    find = show(browser, "scan.html", width)
    assert find("h1")[0].text == name and shlex.split(find("pre")[0].text)[2] == name
    assert [image.get_property("naturalWidth") for image in find("img")][:2] == [48, 48]
    assert len(find("img")) == 7 and find("svg")[0].size["width"] > 300
    assert f"numbers skip after {name}9.npy" in find("#doubts")[0].text
    (used,) = find(".used")
    small = used.size["width"]
    used.click()
    assert used.text == "--axis 26.00 in use" and used.size["width"] >= min(2 * small, 300)


def test_a_blank_image_without_fbp(browser):
    page = write_volume_page(Path("a.tif"), copied(np.zeros((5, 6))), None, RECORD)
    find = show(browser, page, 360)
    assert not find("#wipe") and [greys(browser, c).shape for c in find("canvas")] == [(5, 6)]


@pytest.mark.parametrize("seed", range(20))
def test_any_volume_is_reduced_to_a_copy_that_has_its_middle(seed):
    shape = np.rint(np.exp(np.random.default_rng(seed).uniform(0, [11.5, 9.7, 9.7]))).astype(int)
    copy = ReducedCopy(Grid(tuple(shape.tolist()), 1, 1))
    assert min(shape.prod(), MOST_VOXELS / 4) <= copy.values.size <= MOST_VOXELS
    assert all(side // 2 in kept for side, kept in zip(shape, copy.kept, strict=True))


def test_the_largest_page_is_under_15_mb_and_says_that_it_is_reduced():
    copy = copied(np.broadcast_to(np.arange(208.0)[:, None, None], (208, 250, 400)))
    assert copy.values[:, 0, 0].tolist() == list(range(0, 208, 2))
    copy = ReducedCopy(Grid((MOST_VOXELS // 200**2, 400, 400), 1, 1))
    assert copy.values.size == MOST_VOXELS
    long = '"' * 9999
    record = RECORD | {"corrections": [long] * 999} | dict.fromkeys(map(str, range(999)), long)
    page = write_volume_page(Path("a.tif"), copy, copy, record)
    assert page.stat().st_size < 15e6 and "a reduced copy" in page.read_text()


def test_a_page_of_ones_own_is_left_alone():
    Path("a.html").write_text("mine")
    for _ in range(2):
        page = write_volume_page(Path("a.tif"), copied(np.ones((2, 2))), None, RECORD)
        assert (page.name, Path("a.html").read_text()) == ("a.tif.html", "mine")
