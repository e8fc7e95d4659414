import json
import re
from base64 import b64decode

import numpy as np
import numpyro.distributions as dist
import pytest
from helpers import sized, traded
from selenium.webdriver import ActionChains, Keys

import jkrig

pytestmark = pytest.mark.slow

MARKUP = "</script></td><img src=x onerror=document.title=1>{{7*7}}$\\bad{$ \x01 荷重"


def opened(browser, result, folder, width=1200):
    result.report(folder / "report.html")
    size = {"width": width, "height": 900, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)
    browser.get((folder / "report.html").as_uri())
    assert browser.get_log("browser") == []
    assert browser.execute_script("return [...document.images].every(i => i.naturalWidth > 0)")
    assert browser.execute_script("return performance.getEntriesByType('resource')") == []


def texts(browser, selector):
    script = "return [...document.querySelectorAll(arguments[0])].map(e => e.textContent)"
    return browser.execute_script(script, selector)


def test_a_heading_sorts_its_column_by_value(browser, tmp_path):
    opened(browser, sized(), tmp_path)
    values = sized().simulations["g"]
    assert values.min() < -0.1 and values.max() > 1  # So that text would sort otherwise
    for expected in (np.sort(values), np.sort(values)[::-1]):
        browser.find_elements("css selector", "#runs th button")[2].click()
        shown = list(map(float, texts(browser, "#runs td:nth-child(3)")))
        np.testing.assert_allclose(shown, expected, rtol=1e-5)


def test_pointing_at_a_front_shows_that_design(browser, tmp_path):
    opened(browser, front := traded(), tmp_path)
    assert float(texts(browser, "#chosen dd")[1]) == pytest.approx(front.knee()["a"], rel=1e-5)
    panel = browser.find_element("css selector", ".front")
    points = np.array(json.loads(panel.get_attribute("data-points"))) / 100

    # The marks must lie where the picture has drawn the designs.
    picture = panel.find_element("tag name", "img").get_attribute("src").partition(",")[2]
    picture = b64decode(picture).decode()
    size = np.array(re.search(r'viewBox="0 0 (\S+) (\S+)"', picture).groups(), float)
    dots = np.array(
        re.findall(r'<use [^>]* x="(\S+)" y="(\S+)" style="fill: #0072b2', picture), float
    )
    np.testing.assert_allclose(dots / size, points, atol=1e-3)

    for row in (0, len(points) - 1):
        offset = (points[row] - 0.5) * [panel.size["width"], panel.size["height"]]
        ActionChains(browser).move_to_element_with_offset(panel, *offset.round().tolist()).perform()
        assert float(texts(browser, "#chosen dd")[1]) == pytest.approx(front.x["a"][row], abs=0.02)
    number = int(texts(browser, "#chosen dd")[0])
    panel.send_keys(Keys.ARROW_LEFT)
    assert texts(browser, "#chosen dd")[0] == texts(browser, ".chosen td")[0] == str(number - 1)


@pytest.mark.parametrize("width", [340, 1400])
def test_users_text_stays_text_and_the_page_fits(browser, tmp_path, width):
    def simulator(p):
        if p[f"b{MARKUP}"] > 1.3:
            raise RuntimeError(MARKUP + "x" * 300)
        return {MARKUP: (p[f"a{MARKUP}"] - p[f"b{MARKUP}"]) ** 2}

    problem = jkrig.Problem(
        simulator,
        design={f"a{MARKUP}": (0.0, 3.0)},
        uncertain={f"b{MARKUP}": dist.Normal(1.0, 0.2)},
    )
    opened(browser, jkrig.minimize(problem, MARKUP, budget=25), tmp_path, width)
    assert browser.title == "Design study" and len(texts(browser, "script")) == 1
    assert texts(browser, "#runs th")[:3] == [f"a{MARKUP}", f"b{MARKUP}", MARKUP]
    assert MARKUP in texts(browser, "#causes td")[3] and MARKUP in texts(browser, ".lead")[0]
    assert browser.execute_script("return document.documentElement.scrollWidth") <= width


def test_a_phone_cuts_off_no_table_but_those_that_scroll(browser, tmp_path):
    opened(browser, sized(), tmp_path, 390)
    frames = "[...document.querySelectorAll('.frame:not(.long)')]"
    assert not browser.execute_script(f"return {frames}.some(f => f.scrollWidth > f.clientWidth)")
    heading = "getComputedStyle(document.querySelector('#reliability .broad td'), '::before')"
    assert browser.execute_script(f"return {heading}.content") == '"Input"'


def test_print_shows_every_run(browser, tmp_path):
    opened(browser, sized(), tmp_path)
    hidden = "const f = runs.parentElement; return f.scrollHeight - f.clientHeight"
    assert browser.execute_script(hidden) > 0
    browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": "print"})
    try:
        assert browser.execute_script(hidden) == 0
    finally:
        browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": ""})
