"""Every kind of page in Chromium: on a phone, on A4 and in the dark, with awkward names."""

import base64
import io
import json
import shutil
from contextlib import chdir
from pathlib import Path

import numpy as np
import pytest
from browser import chromium
from matplotlib.image import imread
from msgspec.structs import asdict, replace
from pages import many_links
from support import ROOT, example, paper, wait_for

import lossyloop
from lossyloop.reports.live.server import LiveServer
from lossyloop.reports.reproduction_text import observations
from lossyloop.study.paper.reproduction import published

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("browser")]

NASTY = "<script>document.title='$x^$'"
LONG = "angular deflection of the upper linkage"
PHONE, A4 = 390, 718  # pixels. The second is within margins of 10 mm.
STORED = {"compare": "compare-2", "risk": "risk-1", "link": "link-1", "verify": "format-3/verify"}
REPORTS = ["run", "links", "sweep", "reproduce", *STORED]
PAGES = [*REPORTS, "live run", "live links"]

# Sets each image's SVG in the page at the image's own size, and measures its texts as drawn.
FIGURE_TEXTS = """
return [...document.images].map((image) => {
  const bytes = Uint8Array.from(atob(image.currentSrc.split(",")[1]), (each) => each.charCodeAt(0));
  const file = new DOMParser().parseFromString(new TextDecoder().decode(bytes), "image/svg+xml");
  const svg = document.body.appendChild(file.documentElement);
  svg.style = `width: ${image.clientWidth}px; height: ${image.clientHeight}px`;
  const frame = svg.getBoundingClientRect();
  const texts = [...svg.querySelectorAll("text:not(:has(tspan)), tspan")].map((text) => {
    const box = text.getBoundingClientRect(), scale = text.getScreenCTM();
    const size = parseFloat(getComputedStyle(text).fontSize) * Math.hypot(scale.a, scale.b);
    const edges = [box.left - frame.left, box.right - frame.left, box.top, box.bottom];
    return [text.textContent, size, ...edges];
  });
  svg.remove();
  return [frame.width, texts];
});
"""
CANVAS_TEXTS = """
return [...document.querySelectorAll("canvas")].map((canvas) =>
  parseFloat(canvas.getContext("2d").font) * devicePixelRatio * canvas.clientWidth / canvas.width);
"""
CUT_OFF = """
const edge = document.documentElement.clientWidth;
return [...document.querySelectorAll("th, td, dd, p, pre, h1, img, canvas, header span")]
  .filter((each) => each.textContent || !each.matches("td"))
  .filter((each) => {
    const box = each.getBoundingClientRect();
    const isLost = each.matches("td") && !box.width;
    return isLost || box.right > edge + 0.5 || each.scrollWidth > Math.ceil(box.width) + 1;
  })
  .map((each) => each.outerHTML.slice(0, 200));
"""


def make_run():
    names = [f"{NASTY} [m]", "speed [m/s]", f"{LONG} [rad]", "rate [rad/s]"]
    renamed = {"plant__states": names, "sensor__outputs": None}
    falling = example("cart-pole", channel__delivery=0.1, controller__limits="ignore", **renamed)
    assert lossyloop.run(falling, out="run", in_process=True).summary["diverged"]


def make_sweep():
    """With a wide table, a logarithmic axis and long labels."""
    for name in (NASTY, LONG):
        Path(f"{name}.txt").write_text("1 0 1")
    scenario = paper(channel={"pattern": [1]}, controller__kind="lqr", plant__x_max=9, run__steps=9)
    vary = {"channel.file": [f"{NASTY}.txt", f"{LONG}.txt"], "noise.covariance": [1e-3, 1e5]}
    lossyloop.sweep(scenario, vary, paths=2, out="sweep", jobs=1)


def make_reproduction():
    """The paper's own values stand in for ours, which take long."""
    points = [replace(each, ours=each.published, stderr=0.1) for each in published()]
    settings = dict.fromkeys(("steps", "seed", "drift", "zeta", "radius", "epsilon"), 1)
    summary = {"format": 1, "settings": settings | {"bound_from_step": 1, "paths": 9}}
    summary |= {"points": list(map(asdict, points)), "observations": list(observations(points))}
    Path("reproduce").mkdir()
    Path("reproduce/comparison.csv").touch()
    Path("reproduce/summary.json").write_text(json.dumps(summary))


@pytest.fixture(scope="module")
def show(tmp_path_factory):
    """Opens a page in the one browser."""
    folder = tmp_path_factory.mktemp("pages")
    with chdir(folder):
        make_run()
        lossyloop.run(many_links(32), out="links", in_process=True)
        make_sweep()
        make_reproduction()
    for name, sample in STORED.items():
        shutil.copytree(ROOT / "tests/data" / sample, folder / name)
    risk = folder / "risk/scenario.toml"
    risk.write_text(risk.read_text().replace("tilt", LONG).replace("torque", LONG[::-1]))
    urls = {name: lossyloop.report(folder / name).as_uri() for name in REPORTS}

    def open_page(name, width, media="screen", scheme="light"):
        size = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": False}
        features = [{"name": "prefers-color-scheme", "value": scheme}]
        browser.execute_cdp_cmd("Emulation.setScrollbarsHidden", {"hidden": True})
        browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)
        browser.execute_cdp_cmd(
            "Emulation.setEmulatedMedia", {"media": media, "features": features}
        )
        browser.get(urls[name])
        wait_for(lambda: browser.find_elements("css selector", "td"))
        return browser

    with LiveServer() as one, LiveServer() as many, chromium() as browser:
        for name, server in (("run", one), ("links", many)):
            server.follow(folder / name)
            urls[f"live {name}"] = server.url
        yield open_page


@pytest.mark.parametrize("name", PAGES)
def test_on_a_phone_nothing_is_cut_off_and_no_text_in_a_figure_is_under_9_px(show, name):
    browser = show(name, PHONE)
    assert browser.execute_script(CUT_OFF) == []
    assert not browser.find_elements("css selector", "body script")
    sizes = browser.execute_script(CANVAS_TEXTS)
    for width, texts in browser.execute_script(FIGURE_TEXTS):
        assert len(texts) > 5
        sizes += [size for _, size, *_ in texts]
        for number, (text, _, left, right, top, bottom) in enumerate(texts):
            assert 0 <= left < right <= width, text
            for other, _, *box in texts[:number]:
                across = min(right, box[1]) - max(left, box[0])
                down = min(bottom, box[3]) - max(top, box[2])
                assert min(across, down) < 2, (text, other)  # a box is taller than its letters
    assert min(sizes) >= 9


@pytest.mark.parametrize("name", PAGES)
def test_on_a4_no_table_loses_a_column(show, name):
    browser = show(name, A4, "print")
    assert browser.execute_script(CUT_OFF) == []
    for heading in browser.find_elements("tag name", "h2"):
        assert heading.value_of_css_property("break-after") == "avoid"
    for figure in browser.find_elements("css selector", "figure, section"):
        assert figure.value_of_css_property("break-inside") == "avoid"
        assert figure.size["height"] < A4 * 277 / 190  # the sheet's own height


@pytest.mark.parametrize("name", ["compare", "live run"])
def test_a_page_and_its_figures_follow_the_dark_setting_except_on_paper(show, name):
    assert brightness(show(name, 800, scheme="dark")) < 0.3
    assert brightness(show(name, 800, "print", "dark")) > 0.7


def brightness(browser):
    shot = browser.execute_cdp_cmd("Page.captureScreenshot", {"optimizeForSpeed": True})
    return imread(io.BytesIO(base64.b64decode(shot["data"])))[..., :3].mean()


@pytest.mark.parametrize("name", ["run", "sweep"])
def test_a_report_needs_no_other_file_and_names_stay_text(show, name):
    browser = show(name, 1000)
    assert NASTY[:12] in browser.execute_script("return document.body.textContent")
    assert browser.title.lower().startswith(name)
    images = browser.execute_script("return [...document.images].map(i => [i.src, i.naturalWidth])")
    assert images
    assert all(source.startswith("data:image/png") and width for source, width in images)
    figures = Path(browser.current_url.removeprefix("file://")).with_name("figures")
    assert len(list(figures.glob("*.png"))) == len(list(figures.glob("*.svg"))) == len(images)


def test_the_live_page_of_a_runaway_draws_the_crossing_where_it_was(show):
    """Both limits are far apart on the canvas, and the signal leaves them at the marked step."""
    browser = show("live run", 1000)
    canvas = browser.find_elements("tag name", "canvas")[2]
    url = browser.execute_script("return arguments[0].toDataURL()", canvas)
    pixels = imread(io.BytesIO(base64.b64decode(url.partition(",")[2])))
    red, _, blue, opacity = np.moveaxis(pixels, -1, 0)
    is_black = (abs(red - blue) < 0.05) & (red < 0.7) & (opacity > 0.2)
    limits = np.flatnonzero(is_black.mean(axis=1) > 0.3)
    assert np.ptp(limits) > 0.4 * len(pixels)
    signal_rows, signal_columns = np.nonzero((blue > red + 0.4) & (opacity > 0.3))
    is_beyond = (signal_rows < limits.min()) | (signal_rows > limits.max())
    marked = np.flatnonzero(((red > blue + 0.5) & (opacity > 0.2)).mean(axis=0) > 0.7)
    assert signal_columns[is_beyond].min() == pytest.approx(marked.mean(), abs=5)
