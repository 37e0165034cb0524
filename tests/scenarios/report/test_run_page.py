"""The page of one run, in Chromium. These skip where that is missing, and fail instead when `CI` is set."""

import os
import re
import shutil

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from scenarios import Chart, Scenario, explore, load_scenario, plots, run_study, write_page, write_report
from scenarios.plots.causal import causal_places
from sim import Channel, Clock, Radio, network, simulate
from sim.protocols import all_to_all
from tests.helpers import pair

NASTY = "</script><script>document.title='hacked'</script><img src=x onerror=alert(1)><!--"
UP, DOWN = "\ue013", "\ue015"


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
        return [int(end) for end in self["canvas"].get_attribute("data-drawn").split("-")]

    @property
    def labels(self):
        return self.browser.execute_script("return labels")

    @property
    def texts(self):
        return [label["text"] for label in self.labels]

    @property
    def times(self):
        """The first and the last in the margin."""
        times = [float(label["text"].removesuffix(" s")) for label in self.labels if label["left"] == 6]
        return times[0], times[-1]

    def wait(self):
        """For scroll events, and for the page's note in the history."""
        self.browser.execute_async_script("setTimeout(arguments[0], 250)")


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
    page["scroller"].send_keys(DOWN)
    assert "reports: range to T 11.0000 m" in page["detail"].text
    page["scroller"].send_keys(DOWN)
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


@pytest.fixture
def sized(browser):
    """Sets the page's width. A window cannot be made as narrow as a phone."""

    def resize(width):
        metrics = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": False}
        browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)

    yield resize
    browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})


@pytest.fixture(scope="module")
def gptp(tmp_path_factory):
    return write_page(load_scenario("gptp").simulate(trace=True), tmp_path_factory.mktemp("gptp") / "run.html")


@pytest.mark.slow
def test_ones_place_outlasts_filters_zoom_and_back(browser, gptp):
    page = Page(browser, gptp)

    def is_there():
        page.wait()
        return page.times[0] - 1 <= 30.1 <= page.times[1] + 1

    page["time"].send_keys("30.1\n")
    before = page.drawn, page["detail"].text
    kinds = [option.text for option in page["kind"].find_elements("tag name", "option")]
    for kind in kinds[1:]:
        page.choose("kind", kind)
        assert is_there()
    page["find"].send_keys("nothing of the sort")
    assert page["status"].text.startswith("0 of")
    for _ in kinds:
        browser.back()
    assert is_there()
    assert (page.drawn, page["detail"].text) == before
    for button in ["out"] * 6 + ["in"] * 8:
        page[button].click()
        assert is_there()
    page["whole"].click()
    assert page.drawn[0] == 0
    browser.back()
    assert is_there()
    browser.get("about:blank")
    browser.back()
    assert is_there()
    assert browser.get_log("browser") == []


@pytest.mark.slow
def test_the_overview_leads_to_any_time_and_a_place_that_was_scrolled_to_is_kept(browser, gptp):
    from selenium.webdriver import ActionChains

    page = Page(browser, gptp)
    ActionChains(browser).move_to_element(page["strip"]).click().perform()
    middle = float(page["end"].text.removesuffix(" s")) / 2
    assert page.times == pytest.approx((middle, middle), abs=1.5)
    browser.execute_script("scroller.scrollTop /= 2")
    page.wait()
    page.choose("node", page["node"].find_elements("tag name", "option")[2].text)
    assert page.times[0] == pytest.approx(middle / 2, abs=1.5)
    assert page["window"].location["x"] - page["strip"].location["x"] == pytest.approx(
        page["strip"].size["width"] / 4, rel=0.15
    )


def talkative(tmp_path):
    def script(node):
        yield node.sleep(1 + int(node.name[1:]))
        yield node.send("sync", payload="again in 100 ms, or else 12345.678 µs; at 200 ms")
        node.print("waited 100 ms for 1,498,962 m, then 250.125 ms " * 12)

    graph = network({f"N{number}": (number, 0) for number in range(20)})
    return write_page(simulate(graph, script, trace=True), tmp_path / "run.html")


@pytest.mark.slow
@pytest.mark.parametrize("width", [420, 1280])
def test_labels_are_whole_and_the_chosen_message_is_followed_sideways(browser, sized, tmp_path, width):
    sized(width)
    page, whole = Page(browser, talkative(tmp_path)), {"100 ms", "200 ms", "250.125 ms", "12345.678 µs", "1,498,962 m"}
    room, cut = browser.execute_script("return scroller.clientWidth"), 0
    for step in range(40):
        page["scroller"].send_keys(DOWN)
        if step % 2 == 0:
            assert any(re.match(rf"sync #{step // 2}\b", text) for text in page.texts)
        for label in page.labels:
            assert 0 <= label["left"] <= label["right"] <= room
            cut += label["text"].endswith("…")
            if label["text"].startswith(("sync", "waited")):
                assert set(re.findall(r"(?<![#\d])\d(?:[\d.]|,\d)*(?: [mµ]s?)?", label["text"])) <= whole
    assert cut > 20


@pytest.mark.slow
def test_find_takes_a_label_as_it_is_drawn(browser, tmp_path):
    page = Page(browser, talkative(tmp_path))
    for text in (next(text for text in page.texts if text.startswith("sync #1 ")), "Sync #1"):
        page["find"].clear()
        page["find"].send_keys(text)
        assert page.drawn == [1, 1]


@pytest.mark.slow
def test_filtering_to_a_tag_keeps_the_reports_about_it(browser, tmp_path):
    def anchor(node):
        node.on("blink", lambda blink: node.report(about=blink.sender, position=(1, 1)))

    graph = network({"A": (0, 0)}, {"T": (4, 5), "U": (7, 9)})
    page = Page(
        browser,
        write_page(simulate(graph, {"A": anchor, "tags": lambda node: node.send("blink")}), tmp_path / "a.html"),
    )
    page.choose("node", "T")
    assert [text for text in page.texts if "about" in text] == ["about T: position off by 5 m"]
    page["scroller"].send_keys(DOWN, DOWN, DOWN)
    assert "A reports about T" in page["detail"].text
    page["scroller"].send_keys(UP)
    assert page["detail"].text.startswith("blink #")


@pytest.mark.slow
def test_a_delayed_copy_is_drawn_when_it_arrives(browser, tmp_path):
    scripts = {"a": lambda node: node.send("ask"), "b": lambda node: node.on("ask", lambda _: node.print("got it"))}
    run = simulate(pair(), scripts, faults=[("duplicate", "b", "a", "ask", 1, 0.5)])
    page = Page(browser, write_page(run, tmp_path / "run.html"))
    (first, copy), lines = browser.execute_script("return [receptions.place.map((p) => view.rowOf[p]), view.markRows]")
    assert first < lines[0] < copy < lines[1]
    assert {"duplicate +500 ms", "0.500000 s"} <= set(page.texts)


@pytest.mark.slow
def test_the_report_that_fails_is_marked_under_any_filter(browser, tmp_path):
    def ranging(node):
        if node.is_anchor:
            node.on("poll", lambda poll: node.send("reply", at=poll.stamp + 1e-3))
            return
        for _ in range(3):
            poll = yield node.send("poll")
            if reply := (yield node.receive("reply", timeout=0.01)):
                node.report(ranges={reply.sender: (reply.stamp - poll.stamp - 1e-3) / 2 * node.site.speed})

    layout = {"size": (10, 10), "anchors": 1, "tags": 1}
    scenario = Scenario(protocol=ranging, layout=layout, duration=1, tolerance={"range": 5}, explore={"lag": 0.02})
    found, page = explore(scenario, tmp_path, jobs=1), Page(browser, tmp_path / "run.html")
    page.choose("kind", "poll")
    (marked,) = [text for text in page.texts if text.startswith("fails: range off by")]
    assert marked.removeprefix("fails: range off by ").lstrip("-") in found.finding
    page["fault"].click()
    assert "This is the report that fails" in page["detail"].text


@pytest.mark.slow
def test_a_chart_works_in_a_notebooks_frame(browser, tmp_path):
    (tmp_path / "cell.html").write_text(Chart(load_scenario("paper").simulate())._repr_html_(), encoding="utf-8")
    page = Page(browser, tmp_path / "cell.html")
    browser.switch_to.frame(0)
    page.choose("node", "A2")
    assert page["status"].text == "10 of 50 messages"
    assert browser.get_log("browser") == []


@pytest.mark.slow
def test_a_report_prints_with_no_column_lost(browser, sized, tmp_path):
    changes = {"trials": 2, "duration": 0.5, "layout.tags": [2, 3], "methods": ["online", "ml"]}
    Page(browser, write_report(run_study(load_scenario("tag-density", changes), jobs=1), tmp_path))
    # The width of A4 within its margins.
    sized(680)
    browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": "print"})
    edges = browser.execute_script(
        "return [...document.querySelectorAll('th, img')].map((e) => e.getBoundingClientRect().right)"
    )
    browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": ""})
    assert len(edges) > 40
    assert max(edges) <= 680
