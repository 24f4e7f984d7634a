"""The reports in headless Chromium: the verdict, every picture, the zoom, and no error."""

import re
import shutil

import pytest

#: Resolves to the titles of the figures that show nothing: no picture, one that does not decode, or one with no size.
BROKEN_FIGURES = """async () => {
  const broken = [];
  for (const figure of document.querySelectorAll("figure")) {
    try {
      const { width, height } = figure.querySelector("svg").getBoundingClientRect();
      if (width < 40 || height < 40) throw new Error("it has no size");
      for (const image of figure.querySelectorAll("image")) {
        await Object.assign(new Image(), { src: image.href.baseVal }).decode();
      }
    } catch (error) {
      broken.push(`${figure.querySelector("h3").textContent}: ${error}`);
    }
  }
  return broken;
}"""
COLOURS_DRAWN = """canvas => {
  const copy = new OffscreenCanvas(canvas.width, canvas.height).getContext("2d");
  copy.drawImage(canvas, 0, 0);
  const { data } = copy.getImageData(0, 0, canvas.width, canvas.height);
  return new Set(new Uint32Array(data.buffer)).size;
}"""
WINDOW = {"width": 1280, "height": 800}


@pytest.fixture(scope="module")
def browser():
    found = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if not found:
        pytest.skip("needs chromium or google-chrome on the PATH")
    api = pytest.importorskip("playwright.sync_api", reason="needs playwright, which or3d's dev extra has")
    with api.sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=found, args=["--disable-gpu", "--disable-quic"])


@pytest.fixture
def opened(browser):
    """opened(folder) -> its report. The page must ask for no other file, and nothing may appear in the console."""
    page, faults, asked = browser.new_page(viewport=WINDOW, offline=True), [], []
    page.on("pageerror", lambda error: faults.append(str(error)))
    page.on("console", lambda message: faults.append(message.text))
    page.on("request", lambda request: asked.append(request.url))

    def load(folder):
        page.goto((folder / "report.html").as_uri())
        return page

    yield load
    page.close()
    assert faults == []
    assert [url for url in asked if not re.match(r"data:|blob:|file:.*/report.html$", url)] == []


def pictures_of(page):
    """Their titles, once all are known to show something, under a verdict that needs no scrolling."""
    box = page.locator("#verdict").bounding_box()
    assert box["y"] + box["height"] < WINDOW["height"]
    assert page.evaluate("document.documentElement.scrollWidth") <= WINDOW["width"]
    assert page.evaluate(BROKEN_FIGURES) == []
    return set(page.locator("figure h3").all_inner_texts())


def test_a_placed_report(done, opened):
    page = opened(done.placed)
    assert pictures_of(page) >= {"Top die", "Bottom die", "HBT layer", "HBT crowding"}
    assert page.locator(".card b").all_inner_texts() == ["Not timed", "Gain of stacking not measured"]


def test_a_finished_report(done, opened):
    page = opened(done.folder)
    kinds = "Wires", "Clock tree", "Critical path", "Worst hold path", "Temperature"
    assert pictures_of(page) >= {f"{kind}, {side} die" for kind in kinds for side in done.dies}
    clean, clock, *_ = page.locator(".card b").all_inner_texts()
    assert clean == "Clean"
    assert clock.startswith("Clock met" if done.metrics["finish"]["3d"]["worst_slack_ps"] >= 0 else "Clock missed")


def test_the_tutorials_reports_show_all_three_designs(tutorial, opened):
    dies = "top die", "bottom die", "or3d on one die", "2D design"
    shown = {"placed": ("Congestion", "Temperature"), "finished": ("Wires", "Clock tree", "Temperature", "IR drop")}
    for name, kinds in shown.items():
        page = opened(tutorial.folder / name)
        assert pictures_of(page) >= {f"{kind}, {die}" for kind in kinds for die in dies}
        assert "Against one die, stacking gains" in page.locator("#verdict").inner_text()
        assert page.locator("#verdict .wide").evaluate("box => box.scrollWidth <= box.clientWidth")


def test_the_dies_zoom_together_and_show_their_cells(done, opened):
    page = opened(done.folder)

    def wait_for_zooms(*factors):
        zooms = "[...document.querySelectorAll('canvas')].map(canvas => canvas.dataset.zoom).join()"
        page.wait_for_function(f"wanted => {zooms} === wanted", arg=",".join(map(str, factors)))

    wait_for_zooms(1, 1, 1)
    top, die = page.locator("canvas").first, done.dies["top"]
    assert top.evaluate(COLOURS_DRAWN) > 20
    index = int(((die.boxes()[:, 2] - die.boxes()[:, 0]) * die.wired()).argmax())  # the widest is easy to hit
    (x0, y0, x1, y1), (left, low, right, high), box = die.floorplan.outline, die.boxes()[index], top.bounding_box()
    across, down = ((left + right) / 2 - x0) / (x1 - x0), (y1 - (low + high) / 2) / (y1 - y0)
    place = {"x": float(across * box["width"]), "y": float(down * box["height"])}
    for _ in range(2):
        top.dblclick(position=place)
    wait_for_zooms(4, 4, 1)
    top.hover(position=place | {"x": place["x"] + 1})
    master = die.masters[die.instances.master[index]].name
    assert top.get_attribute("title").startswith(f"{die.instances.names[index]} ({master}")
    for name in ("cells", "HBTs", "clock", "signal", "supply"):
        page.get_by_label(name, exact=True).uncheck()
    page.get_by_title("Whole die").first.click()
    wait_for_zooms(1, 1, 1)
    assert top.evaluate(COLOURS_DRAWN) <= 3  # white, and its blend with the edge of the canvas
