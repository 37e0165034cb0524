"""The page of one run, in Chromium. These skip where that is missing, and fail instead when `CI` is set."""

import os
import shutil

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from scenarios import plots, write_page
from scenarios.plots.causal import causal_places
from sim import Channel, Clock, Radio, network, simulate
from sim.protocols import all_to_all
from tests.helpers import pair

NASTY = "</script><script>document.title='hacked'</script><img src=x onerror=alert(1)><!--"


@given(st.lists(st.tuples(st.booleans(), st.sampled_from([0, 1e-7, 0.1, 1 / 3])), min_size=1, max_size=12))
def test_nothing_is_placed_before_its_cause(steps):
    """Each message leaves as the one before arrives, or else as that leaves."""
    delays, answers = np.array([delay for _, delay in steps]), np.array([answers for answers, _ in steps[1:]], bool)
    departures = np.cumsum(np.r_[1000.0, delays[:-1] * answers])
    leaves, arrives = causal_places(departures, np.arange(len(steps)), np.nextafter(departures + delays, np.inf))
    assert (leaves < arrives).all()
    assert (np.diff(leaves) > 0).all()
    assert (arrives[:-1] < leaves[1:])[answers].all()


def test_the_matplotlib_chart_draws_an_answer_after_its_question_with_their_kinds():
    scripts = {"a": lambda node: node.send("ask"), "b": lambda node: node.on("ask", lambda _: node.send("answer"))}
    ax = plots.sequence(simulate(pair(), scripts, channel=Channel(airtime=1e-3)))
    sent, received = (line.get_xdata() for line in ax.lines)
    assert sent[0] < received[0] < sent[1] < received[1]
    assert [text.get_text() for text in ax.child_axes[0].get_xticklabels()] == ["ask", "answer"]


@pytest.fixture(scope="module")
def browser():
    from selenium import webdriver

    program, driver = shutil.which("chromium") or shutil.which("google-chrome"), shutil.which("chromedriver")
    if not (program and driver):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs chromium and chromedriver")
    options = webdriver.ChromeOptions()
    options.binary_location = program
    flags = [
        "headless",
        "disable-gpu",
        "disable-background-networking",
        "disable-component-update",
        "window-size=1300,800",
    ]
    for flag in [*flags, "disable-dev-shm-usage", *["no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)]:
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as opened:
        yield opened


class Page:
    def __init__(self, browser, path):
        self.browser = browser
        browser.get(path.as_uri())

    def __getitem__(self, name):
        return self.browser.find_element("id", name)

    def choose(self, name, text):
        next(own for own in self[name].find_elements("tag name", "option") if own.text == text).click()

    @property
    def drawn(self):
        """The first and the last message in view."""
        return [
            int(own) for own in self.browser.find_element("tag name", "canvas").get_attribute("data-drawn").split("-")
        ]


@pytest.mark.slow
def test_the_page_shows_faults_stamps_and_reports_and_keeps_text_as_text(browser, tmp_path):
    def script(node):
        node.on("ping", lambda ping: node.report(ranges={ping.sender: 11}, **{"<b>": 1}))
        for number in range(0 if node.is_anchor else 3):
            yield node.send("ping", at=node.origin + 1 + number, payload=NASTY)
        yield node.send("<i>")

    graph = network({"</title><b>": (10, 0)}, {"T": (0, 0)})
    faults = [("drop", "</title><b>", "T", "ping", 2), ("restart", "</title><b>", "", "", 0, 2.5)]
    run = simulate(graph, script, clock=Clock(origin=1.7e9), radio=Radio(), faults=faults)
    page = Page(browser, write_page(run, tmp_path / "run.html", NASTY))
    assert browser.title == "A tickloc run"
    assert browser.find_elements("css selector", "img, b, i") == []
    assert browser.find_element("class name", "finding").text == NASTY
    assert "the 2nd ping from T to </title><b> is dropped" in page["detail"].text
    assert NASTY in page["detail"].text
    page["fault"].click()
    assert "restarts at 2.5 s" in page["detail"].text
    page["time"].send_keys("0.9\n")
    assert "1700000001.00000003335641" in page["detail"].text
    assert "-60" in page["detail"].text
    page["scroller"].send_keys("\ue015")
    assert page["detail"].text.startswith("ping #2")
    for name, text, shown in (("kind", "ping", 3), ("fate", "any loss", 1), ("kind", "<i>", 0)):
        page.choose(name, text)
        assert page["status"].text == f"{shown} of 6 messages"
    assert browser.get_log("browser") == []


@pytest.mark.slow
def test_a_click_chooses_the_report_under_it(browser, tmp_path):
    from selenium.webdriver import ActionChains

    page = Page(
        browser, write_page(simulate(pair(), {"a": lambda node: node.report(position=(3, 4))}), tmp_path / "a.html")
    )
    x, y = browser.execute_script("const now = frame(); return [now.x(view.lanes[0]), now.y(0)]")
    size = page["scroller"].size
    ActionChains(browser).move_to_element_with_offset(
        page["scroller"], x - size["width"] / 2, y - size["height"] / 2
    ).click().perform()
    assert "a reports: position (3.0000, 4.0000); position off by 5 m" in page["detail"].text


@pytest.mark.slow
def test_a_hundred_thousand_messages_can_be_searched_filtered_and_zoomed(browser, tmp_path):
    graph = network({name: (name, 0) for name in range(4)})
    run = simulate(graph, all_to_all, options={"rounds": 25_000}, channel=Channel(loss=0.01), trace=True)
    page = Page(browser, write_page(run, tmp_path / "run.html"))
    assert page["status"].text == "100,000 of 100,000 messages"
    assert page.drawn[1] < 50
    page["time"].send_keys("25000\n")
    assert page.drawn[1] == 99_999
    for _ in range(10):
        page["out"].click()
    assert 500 < np.ptp(page.drawn) < 5000
    page.choose("fate", "any loss")
    lossy = run.truth.receptions.query("fate == 'loss'")["message"].nunique()
    assert page["status"].text == f"{lossy:,} of 100,000 messages"
    page.choose("fate", "all")
    page["find"].send_keys("#77777")
    assert page.drawn == [77_777, 77_777]
    assert browser.get_log("browser") == []


@pytest.mark.slow
def test_a_collision_names_the_other_frame_and_a_combined_frame_is_no_loss(browser, tmp_path):
    def script(node):
        yield node.send("equal", at=1)
        yield node.send(node.name, at=2)

    graph = network({"R": (0, 0)}, {"a": (5, 0), "b": (-6, 0)}, radio_range=7)
    keys = {"channel": Channel(airtime=1e-3, collisions=True), "radio": Radio(constructive=5e-7)}
    page = Page(browser, write_page(simulate(graph, {"a": script, "b": script}, **keys), tmp_path / "run.html"))
    page["time"].send_keys("1.5\n")
    assert "collision with #3" in page["detail"].text
    page.choose("fate", "any loss")
    assert page["status"].text == "2 of 4 messages"
