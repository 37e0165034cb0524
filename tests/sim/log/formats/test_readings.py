"""Files of ranges and other readings."""

import numpy as np
import pytest

from estimators import estimate
from sim.log import InputError, Site, TicklocWarning, read_log, read_site

ANCHORS = {"1151": (0.0, 0.0, 2.0), "0CA8": (8.0, 0.0, 0.5), "111C": (8.0, 6.0, 2.2), "1150": (0.0, 6.0, 0.3)}
PLACE = np.array([3.0, 2.0, 1.0])
RANGES = {name: round(float(np.linalg.norm(PLACE - place)), 2) for name, place in ANCHORS.items()}
# As Decawave's DWM1001 Firmware API Guide gives the two forms.
LEC = "DIST,4" + "".join(
    f",AN{number},{name},{x:.2f},{y:.2f},{z:.2f},{RANGES[name]:.2f}"
    for number, (name, (x, y, z)) in enumerate(ANCHORS.items())
)
LES = " ".join(f"{name}[{x:.2f},{y:.2f},{z:.2f}]={RANGES[name]:.2f}" for name, (x, y, z) in ANCHORS.items())
LINES = {
    "lec": LEC,
    "lec with a position": LEC + ",POS,3.01,1.98,1.10,62",
    "les": LES + " ",
    "les with a position": LES + " le_us=2576 est[3.01,1.98,1.10,62]",
}


@pytest.fixture
def saved(tmp_path):
    def save(text, name="log.txt"):
        (tmp_path / name).write_bytes(text.encode())
        return tmp_path / name

    return save


@pytest.mark.parametrize("form", LINES)
def test_a_dwm1001s_console_needs_no_site(saved, form):
    path = saved("DWM1001 TWR Real Time Location System\r\n\r\ndwm> lec\r\ndwm> " + f"{LINES[form]}\r\n" * 3)
    with pytest.warns(TicklocWarning, match="0.1 s apart"):
        log = read_log(path)
    assert log["host_time"].tolist() == [time for time in (0, 0.1, 0.2) for _ in ANCHORS]
    assert dict(zip(log["peer"], log["value"], strict=True)) == RANGES
    assert estimate(path, Site()).nodes["tag"].position == pytest.approx(PLACE, abs=0.05)


def test_a_garbled_line_is_named_and_keeps_its_place_in_time(saved):
    path = saved(f"{LEC}\n{LEC[:60]}{LEC[80:]}\nDIST,0\n{LEC}\n{LEC[:-2]}")
    with pytest.warns(TicklocWarning, match="2"):
        log = read_log(path, Site(readings={"range": {"interval": 0.5}}, captured_at="cart"))
    assert sorted(set(log["host_time"])) == [0, 1.5]
    assert set(log["node"]) == {"cart"}


@pytest.mark.parametrize("prefix", ["[2025-03-01 10:00:0{}.250] ", "174082320{}.25,", "10:00:0{}.250 -> "])
def test_a_terminals_times_are_used(saved, prefix):
    log = read_log(saved("".join(f"{prefix.format(second)}{LES}\n" for second in (1, 4))))
    assert np.ptp(log["host_time"]) == pytest.approx(3)


def test_the_sites_coordinates_come_before_the_printed_ones(saved):
    moved = {name: (x + 100, y, z) for name, (x, y, z) in ANCHORS.items()}
    found = estimate(saved(f"{LEC}\n" * 3), Site(anchors=moved))
    assert found.nodes["tag"].position[0] == pytest.approx(103, abs=0.05)


def test_a_table_with_a_column_for_each_anchor_is_mapped(saved):
    site = saved(
        '[anchors]\nA = [0, 0]\nB = [9, 0]\n[table]\nhost_time = "t"\nranges = [\n'
        '{ node = "id", peer = { name = "A" }, value = "a (mm)" },\n'
        '{ node = "id", peer = { name = "B" }, other = { name = "A" }, value = "b", sigma = "s" }]\n',
        "site.toml",
    )
    log = read_log(saved("t;id;a (mm);b;s\n0,5;07;4250;1,5;0,1\n1,0;07;;1,25;0,2\n"), read_site(site))
    rows = log.astype(object).where(log.notna(), None)[["host_time", "kind", "node", "peer", "other", "value", "sigma"]]
    assert rows.to_numpy().tolist() == [
        [0.5, "range", "07", "A", None, 4.25, None],
        [0.5, "difference", "07", "B", "A", 1.5, 0.1],
        [1.0, "difference", "07", "B", "A", 1.25, 0.2],
    ]


@pytest.mark.parametrize(
    "text",
    [
        "host_time,kind,node,peer,value\n1.5,range,007,A,4.25\n2,turn,007,,0.1\n",
        "\ufeffHost_Time; Kind; Node; Peer; Value\r\n1,5; range; 007; A; 4,25\r\n2; turn; 007; ; 0,1\r\n\r\n",
        "value\tpeer\tnode\tkind\thost_time\n4.25\tA\t007\trange\t1.5\n0.1\t\t007\tturn\t2",
    ],
)
def test_the_logs_own_layout_is_read_as_people_save_it(saved, text):
    log = read_log(saved(text, "log.csv"))
    assert log[["host_time", "kind", "node", "value"]].to_numpy().tolist() == [
        [1.5, "range", "007", 4.25],
        [2.0, "turn", "007", 0.1],
    ]


@pytest.mark.parametrize(
    ("path", "cause"),
    [("host_time,x\n0,1\n1,2\n", "'y'"), ("host_time,x,y\n0,1,2\n", "host_time"), ("", "empty|no ")],
)
def test_a_broken_path_is_named(saved, path, cause):
    saved(path, "ship.csv")
    with pytest.raises(InputError, match=rf"ship\.csv.*({cause})"):
        read_site(saved('[anchors]\nship = "ship.csv"\n', "site.toml"))
