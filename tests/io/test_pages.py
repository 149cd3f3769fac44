"""The page beside a volume and that of `lpd inspect`, in a real browser."""

import os
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import discs, parallel
from PIL import Image
from scipy.ndimage import gaussian_filter
from selenium import webdriver
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.actions.wheel_input import ScrollOrigin
from selenium.webdriver.support.wait import WebDriverWait

from lpd.io.pages import page_copy
from lpd.io.pages.page_copy import MAX_VOXELS, PageCopy
from lpd.io.pages.volume_page import write_volume_page
from lpd.io.volumes.grid import Grid
from lpd.io.volumes.side_files import side_files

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


@pytest.fixture
def firefox():
    program = next(filter(None, map(shutil.which, ["firefox", "firefox-esr"])), "")
    if not (program and (driver := shutil.which("geckodriver"))):
        pytest.skip("needs firefox and geckodriver on the PATH")
    options = webdriver.FirefoxOptions()
    options.binary_location = program
    for flag in ["-headless", "--width=1366", "--height=800"]:
        options.add_argument(flag)
    options.set_preference("browser.download.folderList", 2)
    options.set_preference("browser.download.dir", str(Path.cwd()))
    with webdriver.Firefox(options, webdriver.FirefoxService(driver)) as started:
        yield started


def wait_for(browser, condition):
    WebDriverWait(browser, 20, 0.02).until(lambda _: condition())


def show(browser, path, width, height=1800):
    """Returns a function that finds elements. The page must fit the width, with no errors."""
    if browser.name != "firefox":
        size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)
    browser.get(Path(path).absolute().as_uri())

    def find(selector):
        return browser.find_elements("css selector", selector)

    wait_for(browser, lambda: not find(".box canvas") or find("body[data-ready]"))
    assert browser.name == "firefox" or browser.get_log("browser") == []
    assert browser.execute_script("return document.documentElement.scrollWidth") <= width
    return find


def greys(browser, canvas):
    script = "c = arguments[0]; return c.getContext('2d').getImageData(0, 0, c.width, c.height)"
    values = browser.execute_script(f"{script}.data.filter((_, i) => i % 4 == 0).join()", canvas)
    return np.array(values.split(","), int).reshape(-1, canvas.get_property("width"))


def copied(volume, spacing=1.0, is_beside=False):
    copy = PageCopy(Grid(volume.shape, 0.5, spacing), is_beside)
    volume = volume.reshape(-1, *volume.shape[-2:])
    for first in range(0, len(volume), 7):
        copy.add(first, volume[first : first + 7])
    return copy


# It is a cube of 8 mm, so each cut fills its square.
RESULT, FBP = np.random.default_rng(0).random((2, 8, 16, 16), np.float32)


def written_page(output, *content, **options):
    path = side_files(output).page
    write_volume_page(path, output, *content, **options)
    return path


def volume_page(browser, width=1280, name="a.tif", record=RECORD, height=1800):
    page = written_page(Path(name), copied(RESULT), copied(FBP), record)
    return show(browser, page, width, height)


def reading(find):
    """The place and the value in the readout."""
    numbers = re.findall(r"-?\d[\d.e-]*", find("#value")[0].text)
    return tuple(map(int, numbers[:3])), pytest.approx(float(numbers[3]), abs=1e-3)


def titles(find):
    return [label.text for label in find("output")]


def offset(canvas, row, column):
    """Of a voxel's middle from that of the first cut."""
    return [round((each - 7.5) / 16 * canvas.size["width"]) for each in (column, row)]


def drag(browser, canvas, start, end):
    chain = ActionChains(browser, 0).move_to_element_with_offset(canvas, *offset(canvas, *start))
    chain.click_and_hold().move_to_element_with_offset(canvas, *offset(canvas, *end))
    chain.release().perform()


def touch(browser, canvas, *moments):
    """Each moment has a (row, column) for each finger."""
    box = browser.execute_script("return arguments[0].getBoundingClientRect()", canvas)
    middle = box["left"] + box["width"] / 2, box["top"] + box["height"] / 2
    for number, fingers in enumerate([*moments, []]):
        places = [np.add(middle, offset(canvas, *finger)).tolist() for finger in fingers]
        kind = "touchEnd" if not fingers else "touchMove" if number else "touchStart"
        points = [{"x": x, "y": y, "id": i} for i, (x, y) in enumerate(places)]
        browser.execute_cdp_cmd("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})
    browser.execute_async_script("requestAnimationFrame(arguments[0])")


@every_width
def test_a_volume_is_windowed_and_wiped(browser, width):
    find = volume_page(browser, width, f"{MARKUP}.tif")
    for id, value in [("low", "0.25"), ("high", "0.75")]:
        find(f"#{id}")[0].send_keys(Keys.CONTROL, "a", Keys.NULL, value)
    find(".cuts input")[1].send_keys(Keys.HOME, Keys.RIGHT)
    assert titles(find) == ["Slice 4", "Row 1", "Column 8"]
    for canvas, cut in zip(
        find(".box canvas"), [np.s_[4], np.s_[:, 1], np.s_[..., 8]], strict=True
    ):
        expected, shown = np.hstack([FBP[cut][:, :8], RESULT[cut][:, 8:]]), greys(browser, canvas)
        # Off each voxel's middle, where the crosshairs run, and above the scale bar.
        places = [((np.arange(n) + 0.2) / n * len(shown)).astype(int) for n in expected.shape]
        errors = shown[np.ix_(*places)] - 510 * (expected - 0.25).clip(0, 0.5)
        assert abs(errors[: len(errors) * 7 // 8]).max() < 1
    for key, label in [(Keys.HOME, MARKUP), (Keys.END, "FBP")]:
        find("#wipe")[0].send_keys(key)
        assert {tag.text for tag in find(".tag") if tag.is_displayed()} == {label}
    assert find("h1")[0].text == f"{MARKUP}.tif" and not find("img")
    assert find("#corrections li")[0].text == RECORD["corrections"][0]
    assert {each.text for each in find(".detail")} == {"Full resolution"} and not find("#clipped")


def test_the_readout_follows_the_mouse_the_wheel_and_the_sliders(browser):
    find = volume_page(browser)
    first = find(".box canvas")[0]
    ActionChains(browser, 0).move_to_element_with_offset(first, *offset(first, 3, 12)).perform()
    assert reading(find) == ((4, 3, 12), RESULT[4, 3, 12]) and "per mm" in find("#value")[0].text
    origin = ScrollOrigin.from_element(first, *offset(first, 3, 12))
    ActionChains(browser, 0).scroll_from_origin(origin, 0, 50).perform()
    wait_for(browser, lambda: titles(find)[0] == "Slice 5")
    assert reading(find) == ((5, 3, 12), RESULT[5, 3, 12])
    drag(browser, first, (3, 12), (3, 12))
    assert titles(find) == ["Slice 5", "Row 3", "Column 12"]
    find(".cuts input")[0].send_keys(Keys.HOME)
    assert reading(find) == ((0, 3, 12), RESULT[0, 3, 12])


def test_coming_back_shows_one_slice_everywhere(browser):
    find = volume_page(browser)
    find(".cuts input")[0].send_keys(Keys.END)
    wait_for(browser, lambda: browser.execute_script("return history.state?.state.place[0]") == 7)
    Path("other.html").write_text("<p>elsewhere")
    browser.get(Path("other.html").absolute().as_uri())
    browser.back()
    wait_for(browser, lambda: find("body[data-ready]"))
    assert find(".cuts input")[0].get_property("value") == "7" and titles(find)[0] == "Slice 7"
    assert reading(find) == ((7, 8, 8), RESULT[7, 8, 8])


def spread(find):
    """The count, mean and deviation of the region."""
    match = re.search(r"of (\d+) voxels: (\S+) . (\S+) per mm", find("#measure")[0].text)
    return pytest.approx([float(each) for each in match.groups()], abs=1e-3)


def test_measuring_with_the_mouse(browser):
    find = volume_page(browser)
    first = find(".box canvas")[0]
    find("[value=line]")[0].click()
    drag(browser, first, (2, 3), (8, 11))
    assert find("#measure")[0].text == "Ruler in slice 4: 5 mm"
    drag(browser, first, (2, 3), (2, 9))
    script = "return profileOf(blocksOf(0)[0], currentMeasurement())"
    assert browser.execute_script(script) == pytest.approx(RESULT[4, 2, 3:10], abs=1e-3)
    find("[value=area]")[0].click()
    drag(browser, first, (9, 7), (5, 2))
    part = RESULT[4, 5:10, 2:8]
    assert (
        spread(find) == [30, part.mean(), part.std()] and "3 x 2.5 mm" in find("#measure")[0].text
    )


def test_finding_measuring_and_saving_by_keyboard_alone(browser):
    find = volume_page(browser)
    downloads = {"behavior": "allow", "downloadPath": str(Path.cwd())}
    browser.execute_cdp_cmd("Browser.setDownloadBehavior", downloads)

    def press(*keys):
        ActionChains(browser, 0).send_keys(*keys).perform()

    for _ in range(20):
        if browser.switch_to.active_element != find(".box canvas")[1]:
            press(Keys.TAB)
    press(Keys.UP * 2, Keys.LEFT, Keys.PAGE_DOWN)
    assert reading(find) == ((2, 9, 7), RESULT[2, 9, 7])
    press("l", Keys.DOWN * 2, Keys.RIGHT * 3, Keys.ENTER, Keys.RIGHT)
    assert find("#measure")[0].text == "Ruler in row 9: 2.5 mm"
    press("a", Keys.DOWN, Keys.LEFT * 4, Keys.ENTER)
    assert spread(find) == [10, RESULT[4:6, 9, 7:12].mean(), RESULT[4:6, 9, 7:12].std()]

    press(Keys.ESCAPE, "s")
    wait_for(browser, Path("a.tif-row-9.png").exists)
    picture = np.array(Image.open("a.tif-row-9.png").convert("L"))
    assert np.corrcoef(picture[64::128, 544::64].ravel(), RESULT[:, 9, 8:].ravel())[0, 1] > 0.999
    assert (picture[1024 - 16, :400] == 255).sum() == 256  # The bar is 2 of 8 mm.


def test_zooming_and_panning(browser):
    find = volume_page(browser)
    first = find(".box canvas")[0]
    find("#zoom-in")[0].click()
    find("[value=move]")[0].click()
    drag(browser, first, (8, 12), (8, 8))
    # The view's middle is now at row 8 and column 10, and each voxel twice as large.
    ActionChains(browser, 0).move_to_element_with_offset(first, *offset(first, 3.5, 13.5)).perform()
    assert reading(find) == ((4, 6, 13), RESULT[4, 6, 13])


def test_touch_on_a_phone(browser):
    find = volume_page(browser, 360)
    first = find(".box canvas")[0]
    touch(browser, first, [(3, 5)])
    assert reading(find) == ((4, 3, 5), RESULT[4, 3, 5])
    find("[value=line]")[0].click()
    touch(browser, first, [(2, 2)], [(6, 2)], [(10, 2)])
    assert find("#measure")[0].text == "Ruler in slice 4: 4 mm"
    find("[value=point]")[0].click()
    touch(browser, first, [(8, 6), (8, 10)], [(8, 5), (8, 11)], [(8, 4), (8, 12)])
    assert browser.execute_script("return state.zoom") == pytest.approx(2, abs=0.1)


def written_by(browser, action):
    """The texts that the page draws on its canvases because of that action."""
    browser.execute_script(
        "const pens = CanvasRenderingContext2D.prototype; window.fill ??= pens.fillText;"
        "window.texts = []; pens.fillText = function (text, ...at) {"
        "texts.push(`${text}`); fill.call(this, text, ...at); };"
    )
    action()
    return browser.execute_script("return texts")


def saved(browser, canvas, name):
    if browser.name != "firefox":
        downloads = {"behavior": "allow", "downloadPath": str(Path.cwd())}
        browser.execute_cdp_cmd("Browser.setDownloadBehavior", downloads)
    texts = written_by(browser, lambda: canvas.send_keys("s"))
    wait_for(browser, lambda: Path(name).exists() and Path(name).stat().st_size)
    return np.array(Image.open(name).convert("RGB")), texts


@pytest.mark.parametrize(
    ("columns", "names"), [((1, 5), ["FBP"]), ((9, 14), ["net"]), ((5, 9), ["FBP", "net"])]
)
def test_a_region_is_labelled_with_the_picture_that_it_lies_on(browser, columns, names):
    find = volume_page(browser, record=RECORD | {"model": "net"})
    first = find(".box canvas")[0]
    find("[value=area]")[0].click()
    drag(browser, first, (3, columns[0]), (9, columns[1]))
    texts = saved(browser, first, "a.tif-slice-4.png")[1]
    labels = dict(text.split(": ") for text in texts if "±" in text)
    assert sorted(labels) == names
    for name, label in labels.items():
        part = {"FBP": FBP, "net": RESULT}[name][4, 3:10, columns[0] : columns[1] + 1]
        numbers = [float(each) for each in label.split()[:3:2]]
        assert numbers == pytest.approx([part.mean(), part.std()], abs=1e-3)


def test_a_region_of_a_reduced_cut_holds_no_voxel_outside_its_box(browser, monkeypatch):
    monkeypatch.setattr(page_copy, "MAX_VOXELS", 1200)
    monkeypatch.setattr(page_copy, "_MIN_VOXELS", 100)
    find = show(browser, written_page(Path("a.tif"), copied(RESULT), None, RECORD), 1280)
    first = find(".box canvas")[0]
    find("[value=area]")[0].click()
    drag(browser, first, (3, 3), (7, 9))
    first.send_keys(Keys.PAGE_DOWN)
    part = RESULT[reading(find)[0][0], 4:8:2, 4:10:2]
    assert spread(find) == [6, part.mean(), part.std()]


def test_what_was_taken_away_is_marked_where_it_is_no_noise(browser):
    y, x = np.mgrid[:128, :128]
    body = np.float32(np.hypot(y - 64, x - 64) < 50)
    noise = 0.02 * np.random.default_rng(0).standard_normal(body.shape)
    fbp = gaussian_filter(body, 0.7) + 0.05 * (np.hypot(y - 50, x - 80) < 3) + noise
    find = show(browser, written_page(Path("a.tif"), copied(body), copied(fbp), RECORD), 1280)
    find("#removed")[0].click()
    assert [tag.text[:10] for tag in find(".tag") if tag.is_displayed()] == ["Taken away"]
    picture = saved(browser, find(".box canvas")[0], "a.tif-slice-0.png")[0][4::8, 4::8]
    marked = np.argwhere((picture == [255, 60, 60]).all(-1))
    assert len(marked) > 12 and np.abs(marked - [50, 80]).max() < 9
    inside = np.s_[60:90, 40:70]
    assert np.corrcoef(picture[inside][..., 0].ravel(), noise[inside].ravel())[0, 1] > 0.99


def test_a_finished_measurement_outlasts_what_was_not_meant_as_one(browser):
    find = volume_page(browser)
    first = find(".box canvas")[0]
    find("[value=line]")[0].click()
    drag(browser, first, (2, 3), (8, 11))
    for slip in [
        lambda: touch(browser, first, [(8, 6)], [(8, 5)], [(8, 5), (8, 10)], [(8, 4), (8, 12)]),
        lambda: ActionChains(browser, 0).context_click(first).perform(),
        lambda: first.send_keys(Keys.ENTER),
        first.click,
    ]:
        slip()
        assert find("#measure")[0].text == "Ruler in slice 4: 5 mm"


def test_scrolling_a_phone_leaves_the_crosshairs(browser):
    find = volume_page(browser, 360, height=740)
    touch(browser, find(".box canvas")[0], *([(row, 3)] for row in (5, 4.8, 4, 2, 0)))
    wait_for(browser, lambda: browser.execute_script("return scrollY") > 0)
    assert titles(find) == ["Slice 4", "Row 8", "Column 8"]


def test_a_small_laptop_shows_the_sliders_and_the_profile_at_once(browser):
    find = volume_page(browser, 1366, record=RECORD | {"model": "net"}, height=650)
    first = find(".box canvas")[0]
    find("[value=line]")[0].click()
    texts = written_by(browser, lambda: drag(browser, first, (2, 3), (2, 11)))
    assert {"— net", "— FBP", "0", "2", "4", "0.5"} <= set(texts)
    is_on_top = (
        "const box = arguments[0].getBoundingClientRect();"
        "return document.elementFromPoint(box.x + box.width / 2, box.bottom - 2) === arguments[0]"
    )
    assert all(browser.execute_script(is_on_top, each) for each in find("#profile, .cuts input"))
    picture, texts = saved(browser, first, "a.tif-slice-4.png")
    assert picture.shape[0] > 1024 and (picture[1024:] == [0x24, 0x58, 0xB3]).all(-1).sum() > 500


def test_the_windows_fields_step_by_a_small_share_of_it(browser):
    find = show(browser, written_page(Path("a.tif"), copied(RESULT / 75), None, RECORD), 1280)
    before = float(find("#high")[0].get_property("value"))
    find("#high")[0].send_keys(Keys.UP * 3)
    assert 0.01 < browser.execute_script("return state.window[1]") / before - 1 < 0.07


def test_a_touchpad_moves_a_slice_for_many_small_events(browser):
    find = volume_page(browser)
    for _ in range(12):
        browser.execute_script(
            "arguments[0].dispatchEvent(new WheelEvent('wheel', {deltaY: 4}))",
            find(".box canvas")[0],
        )
    assert titles(find)[0] == "Slice 5"


def test_zooming_keeps_the_voxel_under_the_pointer(browser):
    flat = np.random.default_rng(0).random((20, 64, 64), np.float32)
    find = show(browser, written_page(Path("a.tif"), copied(flat, 0.5), None, RECORD), 1280)
    upright = find(".box canvas")[1]
    ActionChains(browser, 0).move_to_element_with_offset(upright, 100, 46).perform()
    before = reading(find)[0]
    x, y = browser.execute_script(
        "const box = arguments[0].getBoundingClientRect();"
        "return [box.x + box.width / 2 + 100, box.y + box.height / 2 + 46]",
        upright,
    )
    wheel = {"type": "mouseWheel", "x": x, "y": y, "deltaX": 0, "deltaY": -50, "modifiers": 2}
    for _ in range(3):
        browser.execute_cdp_cmd("Input.dispatchMouseEvent", wheel)
    wait_for(browser, lambda: browser.execute_script("return state.zoom") > 2)
    assert reading(find)[0] == before


@pytest.mark.slow
def test_the_main_job_in_firefox(firefox):
    find = volume_page(firefox, 1366)
    first = find(".box canvas")[0]
    drag(firefox, first, (3, 12), (3, 12))
    assert reading(find) == ((4, 3, 12), RESULT[4, 3, 12])
    find("[value=area]")[0].click()
    drag(firefox, first, (9, 7), (5, 2))
    first.send_keys(Keys.PAGE_DOWN)
    assert spread(find) == [30, RESULT[5, 5:10, 2:8].mean(), RESULT[5, 5:10, 2:8].std()]
    first.send_keys(Keys.ESCAPE, "t")
    shown = saved(firefox, first, "a.tif-slice-5.png")[0][160:-64:64, 32::64, 1]
    assert np.corrcoef(shown.ravel(), (FBP - RESULT)[5, 2:-1].ravel())[0, 1] > 0.99


def test_what_the_file_has_clipped_is_told(browser):
    find = volume_page(browser, record=RECORD | {"window": (2, 3), "clipped_voxels": 2048})
    assert "clipped 2048 voxels to its window of 2 to 3 per mm" in find("#clipped")[0].text
    assert "clipped to 2 per mm in the file" in find("#value")[0].text


def test_a_large_volume_has_its_middle_cuts_whole(browser, monkeypatch):
    monkeypatch.setattr(page_copy, "MAX_VOXELS", 1200)
    monkeypatch.setattr(page_copy, "_MIN_VOXELS", 100)
    page = written_page(Path("a.tif"), copied(RESULT), copied(FBP, is_beside=True), RECORD)
    find = show(browser, page, 1280)
    first = find(".box canvas")[0]
    first.send_keys(Keys.UP, Keys.LEFT)
    assert reading(find) == ((4, 7, 7), RESULT[4, 7, 7])
    assert find(".detail")[0].text == "Full resolution"
    first.send_keys(Keys.PAGE_DOWN)
    place, value = reading(find)
    assert place[0] > 4 and value == RESULT[place]
    assert find(".detail")[0].text == "Reduced to 1 voxel in 2 x 2"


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
    assert len(find("img")) == 8 and find("svg")[0].size["width"] > 300
    assert "numbers skip" in find("#doubts")[0].text
    assert find("#enlarged")[0].text == "--axis 26.00 in use"


def test_a_wrong_axis_gets_one_answer_among_pictures_that_keys_step_through(browser, cli):
    g = parallel(np.r_[0:360:3.0], 48, axis=26)
    np.save("scan.npy", discs(g, 18)[1])
    cli("inspect", "scan.npy", "--angles=0:357", "--axis=20", "--layout=ad", "--output=scan.html")
    find = show(browser, "scan.html", 1280)
    assert set(re.findall(r"\d+\.\d+", find("#doubts")[0].text)) == {"26.00"}
    (enlarged,) = find("#enlarged")
    assert "--axis=26" in find("#command")[0].text.replace("--axis ", "--axis=")
    place, seen = enlarged.rect, []
    for _ in range(6):
        seen.append((enlarged.text, find("#enlarged img")[0].get_attribute("src")))
        column = re.search(r"--axis[ =](\S+)", find("#command")[0].text)[1]
        assert float(column) == pytest.approx(float(enlarged.text.split()[1]), abs=0.06)
        ActionChains(browser).send_keys(Keys.RIGHT).perform()
    assert seen[0][0] == "--axis 26.0 by the data" and seen[3][0] == "--axis 20.0 in use"
    assert len({picture for _, picture in seen}) == 6 and enlarged.rect == place


def test_a_blank_image_without_fbp(browser):
    page = written_page(Path("a.tif"), copied(np.zeros((5, 6))), None, RECORD, is_mm=False)
    find = show(browser, page, 360)
    assert not find("#wipe") and len(find(".box canvas")) == 1
    assert find("#value")[0].text == "Slice 0, row 2, column 3: 0 per cell"


@pytest.mark.parametrize("seed", range(20))
def test_any_volume_is_reduced_to_a_copy_that_has_its_middle(seed):
    shape = np.rint(np.exp(np.random.default_rng(seed).uniform(0, [11.5, 9.7, 9.7]))).astype(int)
    copy = PageCopy(Grid(tuple(shape.tolist()), 1, 1))
    assert min(shape.prod(), 50_000) <= copy.whole.values.size <= MAX_VOXELS
    for block in copy.blocks:
        assert all(side // 2 in kept for side, kept in zip(shape, block.kept, strict=True))


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(63, 200, 200), (400, 800, 800), (2048, 2048, 2048)])
def test_a_page_of_pure_noise_is_under_15_mb(shape):
    rng = np.random.default_rng(0)
    copy, fbp = (PageCopy(Grid(shape, 1, 1), is_beside) for is_beside in (False, True))
    for block in [*copy.blocks, *fbp.blocks]:
        rng.random(dtype="f", out=block.values)
    assert all(axis.step == 1 for cut in copy.cuts for axis in cut.kept)
    long = '"' * 9999
    record = RECORD | {"corrections": [long] * 999} | dict.fromkeys(map(str, range(999)), long)
    assert written_page(Path("a.tif"), copy, fbp, record).stat().st_size < 15e6


def test_a_page_of_ones_own_is_left_alone():
    Path("a.html").write_text("mine")
    for _ in range(2):
        page = written_page(Path("a.tif"), copied(np.ones((2, 2))), None, RECORD)
        assert (page.name, Path("a.html").read_text()) == ("a.tif.html", "mine")
