import os
import re
import shutil
from typing import ClassVar

import attrs
import numpy as np
import pytest

import pipewarden as pw
from pipewarden.figures import Band, MapLayer, Plot, Series, Table, write_report

MARKUP = "<img src=x onerror=alert(1)></title></svg></script>"
SIDE, BLOCK = 16, 100
WIDTHS = {"desktop": 1280, "phone": 360}


def grid(path, stretch=lambda row, column: 1, xy=lambda east, north: (328 * east, 328 * north)):
    """Blocks of 100 m, drawn in feet. Pipe `e3_4` runs east from node `n3_4`, and `u3_4` up."""
    cells = [(row, column) for row in range(SIDE) for column in range(SIDE)]
    lines = ["[JUNCTIONS]", *(f"n{r}_{c} 0 0.1" for r, c in cells), "[RESERVOIRS]", "R 60"]
    lines += ["[PIPES]", "feed R n0_0 100 300 110"]
    for r, c in cells:
        size = f"{BLOCK * stretch(r, c)} 150 110"
        lines += [f"e{r}_{c} n{r}_{c} n{r}_{c + 1} {size}"] * (c + 1 < SIDE)
        lines += [f"u{r}_{c} n{r}_{c} n{r + 1}_{c} {size}"] * (r + 1 < SIDE)
    lines += ["[OPTIONS]", "UNITS LPS", "[COORDINATES]", "R {} {}".format(*xy(-1, 0))]
    lines += ["n{}_{} {} {}".format(r, c, *xy(c, r)) for r, c in cells]
    path.write_text("\n".join(lines))
    return pw.load_network(path)


PIPES = [{"id": "e8_8", "probability": 0.4}, {"id": "u8_8", "probability": 0.2}] + [
    {"id": f"e{row}_{column}", "probability": 0.01}
    for row in (6, 7, 9, 10)
    for column in range(4, 13)
]


@attrs.frozen
class Illustrated(pw.Detector):
    name: ClassVar[str] = "illustrated"
    causal: ClassVar[bool] = True

    def detect(self, case):
        spike = np.zeros(100_000)
        spike[54_321] = 1
        x = np.arange(len(spike))
        figures = [
            Plot("Spike", [Series(MARKUP, x, spike)], bands=[Band(MARKUP, x, 0 * x, spike / 2)]),
            Plot("Empty", [Series("", [], [])], log_y=True),
            Table("Own table", [MARKUP], [[MARKUP]]),
            MapLayer(MARKUP, nodes=["n1_1", "n1_2"]),
        ]
        moved = {"refined_location": "e8_8", "pipes": PIPES}
        findings = [
            pw.Finding("leak", "e2_2", ["e2_2", "e2_3"], detected=3600, end=7200, size=0.009),
            pw.Finding("leak", "n13_3", ["n13_3"], detected=5400, size=0.001),
            pw.Finding("leak", "e1_9", detected=7200, size=0.002, note=MARKUP, details=moved),
        ]
        return pw.Result(
            findings, case.pfa, [MARKUP], figures=figures, estimate=case.readings.values
        )


@pytest.fixture(scope="module")
def browser():
    path = shutil.which("chromium") or shutil.which("chromium-browser")
    if path is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not on the PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=["--disable-quic"])


def judged(network):
    channels = [pw.Channel(MARKUP, "pressure", "n3_12"), pw.Channel("inlet", "flow", "feed")]
    return pw.detect(network, pw.simulate(network, channels, duration="4h"), Illustrated())


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    return judged(grid(tmp_path_factory.mktemp("grid") / "grid.inp"))


@pytest.fixture(scope="module", params=WIDTHS)
def tab(request, browser):
    size = {"width": WIDTHS[request.param], "height": 800}
    return browser.new_page(offline=True, viewport=size, has_touch=request.param == "phone")


@pytest.fixture
def page(tab, result, tmp_path):
    """The report, opened offline. It must fetch nothing, and raise no error or dialog."""
    result.to_html(path := tmp_path / "report.html")
    events = []

    def note(happened):
        events.append(getattr(happened, "url", happened))

    for event in (kinds := ("request", "pageerror", "dialog", "console")):
        tab.on(event, note)
    tab.goto(path.as_uri())
    yield tab
    for event in kinds:
        tab.remove_listener(event, note)
    assert events == [path.as_uri()]


def box(page, selector):
    """Where a shape is on the screen, without its stroke."""
    return page.locator(selector).evaluate("""shape => {
        const { x, y, width, height } = shape.getBBox(), m = shape.getScreenCTM();
        return { x: m.a * x + m.e, y: m.d * y + m.f, width: m.a * width, height: m.d * height };
    }""")


def pixel(page, row, column):
    page.locator("#map").scroll_into_view_if_needed()
    links = box(page, "#map .links")
    block = links["width"] / SIDE
    return links["x"] + (column + 1) * block, links["y"] + links["height"] - row * block


def test_the_page_leads_with_the_largest_running_leak_at_its_current_place(page):
    assert page.inner_text("h1") == (
        "Found a leak of 2 L/s near e8_8, 1 other leak, and 1 repaired leak."
    )
    card = " ".join(page.inner_text(".card[open]").split())
    assert "Survey 200 m for a 50 % chance and 3.2 km for a 90 % chance" in card
    assert "First placed at" in card
    x, y = pixel(page, 8, 8.5)
    pin = box(page, "#map .finding[data-finding='3'] path")
    assert (pin["x"] + pin["width"] / 2, pin["y"] + pin["height"]) == pytest.approx((x, y), abs=1)
    assert pin["width"] == pytest.approx(22, abs=1)

    assert page.locator("h2").all_inner_texts() == ["Findings", "Timeline", "Own table", "Readings"]
    assert page.evaluate("document.documentElement.scrollWidth") <= page.viewport_size["width"]
    assert page.locator("img").count() == 0
    assert page.locator("td", has_text=MARKUP).count() == 2
    spike, band = (page.locator(f"svg[aria-label=Spike] .{part}") for part in ("curve", "band"))
    heights = [shape.evaluate("path => path.getBBox().height") for shape in (spike, band)]
    assert heights[0] > 150
    assert heights[1] == pytest.approx(heights[0] / 2, abs=1)
    assert len(spike.get_attribute("d")) + len(band.get_attribute("d")) < 40_000


def test_likelier_pipes_are_darker_and_a_finding_opens_to_its_full_list(page):
    def colour(selector, part):
        text = page.locator(selector).evaluate(f"shape => getComputedStyle(shape).{part}")
        return sum(map(int, re.findall(r"\d+", text)))

    shades = [colour(f"#map .ranked.s{percent}", "stroke") for percent in (25, 50, 75, 90, 100)]
    assert shades == sorted(set(shades))
    start, darkest = pixel(page, 8, 8), box(page, "#map .s25")
    assert (darkest["x"], darkest["y"]) == pytest.approx(start, abs=1)
    assert colour(".finding.repaired path", "fill") != colour(".finding.chosen path", "fill")
    listed = page.locator(".card[open] tbody td:nth-child(2)").all_inner_texts()
    assert listed == [pipe["id"] for pipe in PIPES]

    assert not page.locator("#map .area.repaired").is_visible()
    page.click(".card summary:has-text('Repaired leak of 9 L/s')")
    assert page.locator("#map .area.repaired").evaluate("path => path.checkVisibility()")
    page.click("#map .finding[data-finding='2']")
    card = page.inner_text(".card[open]")
    assert "unranked" in card
    assert "%" not in card
    assert sorted(re.findall(r"[eu]1\d_\d", card)) == ["e13_2", "e13_3", "u12_3", "u13_3"]


def test_the_map_zooms_and_pans_with_a_true_scale_and_shows_ids_up_close(page):
    def metres_by_the_scale():
        bar = page.locator("#scale")
        number, unit = bar.inner_text().split()
        per_pixel = float(number) * {"m": 1, "km": 1000}[unit] / bar.bounding_box()["width"]
        return box(page, "#map .links")["width"] * per_pixel

    before = box(page, "#map .links")
    assert metres_by_the_scale() == pytest.approx(SIDE * BLOCK, rel=0.01)
    assert page.locator("#labels text").count() == 0
    page.click("#zoom-in")
    page.click("#zoom-in")
    zoomed = box(page, "#map .links")
    assert zoomed["width"] == pytest.approx(4 * before["width"], rel=0.01)
    assert box(page, ".finding.chosen path")["width"] == pytest.approx(22, abs=1)
    assert metres_by_the_scale() == pytest.approx(SIDE * BLOCK, rel=0.01)
    assert {"n7_7", "e7_7", "u7_7"} <= set(page.locator("#labels text").all_text_contents())
    page.hover("#map", position={"x": 100, "y": 100})
    page.mouse.down()
    page.hover("#map", position={"x": 150, "y": 100})
    page.mouse.up()
    assert box(page, "#map .links")["x"] == pytest.approx(zoomed["x"] + 50, abs=1)
    page.click("#zoom-reset")
    assert box(page, "#map .links")["width"] == pytest.approx(before["width"])


def test_an_element_is_named_under_the_pointer_and_found_by_its_id(page):
    point = page.touchscreen.tap if page.viewport_size["width"] < 600 else page.mouse.move
    for place, words in [
        ((7, 11.5), "pipe e7_11 · 100 m · 1.0 % for leak 3"),
        ((1, 1.5), f"pipe e1_1 · 100 m · {MARKUP}"),
        ((4, 5), "junction n4_5"),
        ((3, 12), f"sensor {MARKUP} · pressure at n3_12"),
    ]:
        point(*pixel(page, *place))
        assert page.inner_text("#tip") == words
    page.fill("#search", "nowhere")
    assert page.inner_text("#matches") == "Nothing has this id."
    page.fill("#search", "N12_1")
    page.press("#search", "Enter")
    assert page.inner_text("#tip") == "junction n12_1"
    window = page.locator("#map").bounding_box()
    centre = (window["x"] + window["width"] / 2, window["y"] + window["height"] / 2)
    assert pixel(page, 12, 1) == pytest.approx(centre, abs=1)


def test_the_open_leak_prints_as_a_job_sheet_of_one_page(page):
    paper = "A4" if page.viewport_size["width"] < 600 else "Letter"
    assert len(re.findall(rb"/Type /Page\b", page.pdf(format=paper))) == 1
    assert page.locator("h1").is_visible()
    page.evaluate("dispatchEvent(new Event('beforeprint'))")
    sheet = " ".join(page.inner_text("body").split())
    assert "Leak of 2 L/s near e8_8" in sheet
    assert "1 e8_8 n8_8 and n8_9 150 mm 100 m 40 % 100 m 40 %" in sheet
    assert "the first 18 of 38 pipes" in sheet
    assert "n13_3" not in sheet
    assert {"e8_8", "u8_8"} <= set(page.locator("#labels .searched").all_text_contents())


def test_a_notebook_shows_a_table_and_a_map_for_each_result(browser, result):
    page = browser.new_page(offline=True)
    page.set_content(2 * result._repr_html_())
    assert page.locator("img").count() == 0
    assert "3\tleak\te8_8" in page.locator("table").first.inner_text()
    first, second = (page.frame_locator("iframe").nth(k) for k in (0, 1))
    second.locator("#search").fill("n4_5")
    second.locator("#search").press("Enter")
    assert second.locator("#tip").inner_text() == "junction n4_5"
    assert first.locator("#map .finding").count() == 3
    assert not first.locator("#tip").is_visible()


def test_a_schematic_map_has_no_scale(tmp_path):
    judged(grid(tmp_path / "grid.inp", lambda row, column: 1.5**row)).to_html(tmp_path / "a.html")
    assert '"metres":null' in (text := (tmp_path / "a.html").read_text())
    assert "Not to scale" in text


def test_a_map_in_degrees_is_drawn_undistorted(tmp_path):
    degree = BLOCK / 111_200  # At 60° north, one of longitude is half as long as one of latitude.
    network = grid(tmp_path / "a.inp", xy=lambda x, y: (10 + 2 * degree * x, 60 + degree * y))
    judged(network).to_html(tmp_path / "a.html")
    text = (tmp_path / "a.html").read_text()
    metres = float(re.search(r'"metres":([\d.]+)', text)[1])
    steps = re.findall(r"l(-?\d+) (-?\d+)", text.split('class="links" d="')[1].split('"')[0])
    assert metres * np.hypot(*np.array(steps, dtype=float).T) == pytest.approx(BLOCK, rel=0.02)


def test_a_model_without_coordinates_gets_a_sketch(gas, tmp_path):
    pw.detect(gas, pw.simulate(gas), "bad-data").to_html(path := tmp_path / "report.html")
    step = re.search(r'class="links" d="M\d+ \d+l(-?\d+) (-?\d+)"', path.read_text())
    assert np.hypot(*map(int, step.groups())) > 10_000
    assert "the model has no coordinates" in path.read_text()


def test_the_drawing_of_a_pipe_says_which_end_is_which(example, tmp_path):
    pipe = pw.load_network(example("water-hammer") / "main.toml")
    readings = pw.Readings(
        times=np.zeros(1),
        values=np.ones((1, 1)),
        channels=[pw.Channel("gauge", "head", 0, "m", 1.0)],
    )
    leak = pw.Finding("leak", pipe.length / 4, details={"interval_m": [0, pipe.length / 2]})
    pw.Result([leak], case=pw.Case(pipe, readings)).to_html(path := tmp_path / "report.html")
    text = path.read_text()
    assert text.index("Upstream end, 0 m") < text.index(f"Downstream end, {pipe.length:.0f} m")
    assert '<svg x="25.0%"' in text
    assert 'x1="0.0%" x2="50.0%"' in text


@pytest.mark.parametrize(("limits", "last"), [(None, 1), ((0, 2), 2)])
def test_the_axis_of_a_rate_that_is_nil_starts_at_nil(tmp_path, limits, last):
    plot = Plot("ROC", [Series("", [0, 0], [0, 0])], x_range=limits, y_range=limits)
    write_report(path := tmp_path / "study.html", "A study", [plot])
    ticks = [float(text) for text in re.findall(r">([-\d.]+)</text>", path.read_text())]
    assert (min(ticks), max(ticks)) == (0, last)
