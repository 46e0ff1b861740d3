"""The page in Chromium, with real mouse, touch and key events."""

import io
import shutil

import numpy as np
import pandapower as pp
import pytest
from matplotlib.image import imread
from playwright.sync_api import expect, sync_playwright

import pp_expansion as ppe

THIN, THICK = "NA2XS2Y 1x95 RM/25 12/20 kV", "NA2XS2Y 1x240 RM/25 12/20 kV"
NAME = "</script></title><script>document.title='ran'</script><img src=x><!--"
GREEN, RED = (0, 158, 115), (196, 22, 28)
"""Of a replaced line, and of an overloaded one."""
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")

pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="no chromium on PATH")


def street(p_mw):
    """Three lines from west to east, so that the middle of line 1 is that of the map."""
    net = pp.create_empty_network(name=NAME)
    for bus in range(4):
        pp.create_bus(net, 20.0, name=NAME, geodata=(1000.0 * bus, 0.0))
    pp.create_ext_grid(net, 0)
    for bus, std_type in enumerate((THICK, THIN, THICK)):
        pp.create_line(net, bus, bus + 1, 1.0, std_type, name=NAME)
    pp.create_load(net, 3, p_mw)
    return net


@pytest.fixture(scope="module")
def result():
    """Line 1 would be overloaded from 2036, and is replaced in 2035."""
    net = street(7.0)
    ppe.create_candidate_line_upgrade(net, 1, THICK, 123_456, name=NAME)
    horizon = ppe.Horizon([2030, 2035], 2040, 0.05, 0.04, loss_price_per_mwh=1, currency="<b>kr")
    return ppe.plan(net, horizon, progress=False)


@pytest.fixture(scope="module")
def report(result, tmp_path_factory):
    ppe.write_report(result, path := tmp_path_factory.mktemp("report") / "plan.html")
    return path


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM)


@pytest.fixture
def visit(browser):
    """Opens a file. The test fails if the page then asks for anything else, or logs anything."""
    pages, asked, logged = {}, [], []

    def opened(path, width=1280, **options):
        page = browser.new_page(viewport={"width": width, "height": 720}, **options)
        page.on("request", lambda request: asked.append(request.url))
        page.on("console", lambda message: logged.append(message.text))
        page.on("pageerror", logged.append)
        page.goto(path.as_uri())
        pages[page] = path.as_uri()
        return page

    yield opened
    for page in pages:
        page.context.close()
    assert [url for url in asked if not url.startswith("data:")] == list(pages.values())
    assert not logged


def pixels(page, colour):
    """Return the x of each pixel of the map that has this colour."""
    page.evaluate("new Promise(requestAnimationFrame)")
    image = imread(io.BytesIO(page.locator("canvas").screenshot()))[..., :3]
    return np.nonzero((np.rint(255 * image) == colour).all(axis=2))[1]


def spot(page, selector, share=0.5):
    """Return the point of the window that lies so far along the middle of an element."""
    page.locator(selector).scroll_into_view_if_needed()
    box = page.locator(selector).bounding_box()
    return box["x"] + share * box["width"], box["y"] + box["height"] / 2


def test_the_slider_changes_what_is_drawn(visit, report):
    page = visit(report)
    expect(page.locator("#status")).to_contain_text("2039, with the plan: 1 of 1 job built")
    assert pixels(page, GREEN).size
    page.mouse.move(*spot(page, "#year", 0.99))
    page.mouse.down()
    page.mouse.move(*spot(page, "#year", 0.0), steps=3)
    page.mouse.up()
    expect(page.locator("#status")).to_contain_text("2030, with the plan: 0 of 1 job built")
    assert not pixels(page, GREEN).size

    page.get_by_label("Loading", exact=True).check()
    page.get_by_label("Nothing built", exact=True).check()
    assert not pixels(page, RED).size
    page.locator("#year").press("End")
    pp.runpp(last := street(7.0 * 1.04**9))
    expect(page.locator("#status")).to_contain_text(f"up to {last.res_line.loading_percent[1]:.1f} %")
    expect(page.locator("#legend")).to_contain_text("overloaded")
    assert pixels(page, RED).size
    page.get_by_label("Voltage", exact=True).check()
    assert not pixels(page, RED).size
    page.mouse.move(*spot(page, "canvas", 0.66))
    expect(page.locator("#tip")).to_contain_text(f"{last.res_bus.vm_pu[2]:.3f} pu")


def test_a_click_on_a_job_shows_its_reason_and_names_stay_text(visit, report, result):
    page = visit(report)
    chosen, reason = page.locator("#chosen"), result.reasons().reason[0]
    assert NAME in reason
    expect(chosen).not_to_contain_text("Without it")
    page.mouse.click(*spot(page, "canvas"))
    for text in ("Cable 1", "2035", "1.000 km", "123,456 <b>kr", f"bus 1 ({NAME}) to bus 2", reason):
        expect(chosen).to_contain_text(text)

    page.mouse.move(*spot(page, "canvas", 0.2))
    expect(page.locator("#tip")).to_contain_text(f"Line 0 ({NAME})")
    assert page.title() == f"Expansion plan for {NAME}, 2030 to 2039"
    assert page.locator("script").count() == 2 and page.locator("#map :is(b, img[src=x])").count() == 0

    page.locator("canvas").click(position={"x": 200, "y": 20})
    expect(chosen).not_to_contain_text("Without it")
    page.locator("#year").press("Home")
    page.get_by_role("link", name="Cable 1").press("Enter")
    expect(chosen).to_contain_text(reason)
    expect(chosen).to_be_in_viewport()
    expect(page.locator("#year-shown")).to_have_text("2035")


def test_the_map_pans_and_zooms(visit, report):
    page = visit(report)
    x, y = spot(page, "canvas")
    whole = pixels(page, GREEN)
    page.mouse.move(x, y)
    page.mouse.down()
    page.mouse.move(x + 100, y, steps=3)
    page.mouse.up()
    page.mouse.move(0, 0)
    assert pixels(page, GREEN).min() == pytest.approx(whole.min() + 100, abs=1)
    expect(page.locator("#chosen")).not_to_contain_text("Cable 1")
    page.keyboard.press("ArrowRight")
    assert pixels(page, GREEN).min() < whole.min() + 90

    def by_wheel():
        page.mouse.move(x, y - 100)
        page.mouse.wheel(0, -200)

    for zoom_in in (by_wheel, page.get_by_label("Zoom in").click, lambda: page.locator("canvas").press("+")):
        page.get_by_label("Fit the whole grid").click()
        assert np.ptp(pixels(page, GREEN)) == np.ptp(whole)
        zoom_in()
        assert np.ptp(pixels(page, GREEN)) > 1.4 * np.ptp(whole)


def test_on_a_phone_fingers_zoom_and_choose(visit, report):
    page = visit(report, width=375, has_touch=True)
    assert page.evaluate("document.documentElement.scrollWidth") <= 375
    x, y = spot(page, "canvas")
    whole, screen = np.ptp(pixels(page, GREEN)), page.context.new_cdp_session(page)
    for event, reach in (("touchStart", 30), ("touchMove", 45), ("touchMove", 60), ("touchEnd", 0)):
        fingers = [{"x": x + side * reach, "y": y} for side in (-1, 1) if reach]
        screen.send("Input.dispatchTouchEvent", {"type": event, "touchPoints": fingers})
    assert np.ptp(pixels(page, GREEN)) == pytest.approx(2 * whole, rel=0.15)
    page.touchscreen.tap(*spot(page, "canvas"))
    expect(page.locator("#chosen")).to_contain_text("Without it")


def test_on_paper_and_without_scripts_pictures_show_the_plan(visit, report):
    page = visit(report)
    expect(page.get_by_alt_text("The plan in 2039")).to_be_hidden()
    assert page.evaluate("[...document.links].every(link => document.querySelector(link.hash))")
    assert min(page.evaluate("[...document.images].map(image => image.naturalWidth)")) > 1000
    page.emulate_media(media="print")
    for shown_page in (page, visit(report, java_script_enabled=False)):
        assert shown_page.get_by_alt_text("The plan in 2039").is_visible()
        assert (
            shown_page.locator("canvas").is_hidden()
            and "Without it" in shown_page.locator("#job-list").inner_text()
        )


def test_the_warnings_of_a_plan_without_a_solution_are_on_the_first_screen(visit, tmp_path):
    result = ppe.evaluate(street(5000.0), ppe.Horizon([2030], 2031, 0.0), [])
    ppe.write_report(result, tmp_path / "plan.html")
    for width in (1280, 375):
        page = visit(tmp_path / "plan.html", width)
        expect(page.locator("#warnings")).to_contain_text("does not converge")
        expect(page.locator("#warnings")).to_be_in_viewport(ratio=1)
        expect(page.locator("#status")).to_contain_text("has no solution")
