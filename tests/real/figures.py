"""What is measured on the real logs. The tests hold these to their limits, and `make bench` prints them."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial.transform import Rotation
from scipy.stats import chi2

from estimators import Estimate, estimate, exchange_ranges, listener_differences, sync, track
from scenarios import load_scenario
from sim.log import Site, read_log, read_site
from sim.log.links import to_links
from tests.peers import baselines
from tests.real.sites import SPEED, TICK_RATE, data, four_stamps_site, nesl_positions, nesl_site
from tests.tracks import inside

# In the laboratory's coordinates y is up.
LEVEL = [0, 2]
YAPS_TAG = "A69-1602-15266"
SWARM_NODES, SWARM_X = ("0x9042", "0xBB1E"), 0.7
SWARM_ANCHORS, SWARM_LENGTH = ("0xE621", "0x853C"), 1.8


class LeftOut(NamedTuple):
    """The `error`, its `sigma`, and whether the 95 % ellipse holds the truth are horizontal. `whole` is in 3-D."""

    found: Estimate
    error: float
    sigma: float
    inside: bool
    whole: float


def left_out(name):
    found = estimate(data("nesl/static.csv"), nesl_site(name))
    miss = found.nodes[name].position - nesl_positions()[name]
    level, covariance = miss[LEVEL], found.nodes[name].position_covariance[np.ix_(LEVEL, LEVEL)]
    is_inside = level @ np.linalg.solve(covariance, level) < chi2.ppf(0.95, 2)
    return LeftOut(found, np.linalg.norm(level), covariance.trace() ** 0.5, is_inside, np.linalg.norm(miss))


def left_out_baseline(name, weighted):
    anchors, rows = nesl_positions(), pd.read_csv(data("nesl/static.csv"), header=None)
    true = anchors.pop(name)
    return np.linalg.norm((baselines.at_rest(name, rows, anchors, weighted) - true)[LEVEL])


def swarm():
    """The estimate, and for each unknown node its error, its deviation and the baseline's error."""
    found, log = estimate(data("swarm/log.csv"), data("swarm/site.toml")), pd.read_csv(data("swarm/log.csv"))
    rows = []
    for name in SWARM_NODES:
        near, far = (baselines.median_range(log, anchor, name) for anchor in SWARM_ANCHORS)
        node, plain = found.nodes[name], (near + SWARM_LENGTH - far) / 2
        rows.append((node.position[0] - SWARM_X, node.position_covariance[0, 0] ** 0.5, plain - SWARM_X))
    return found, pd.DataFrame(rows, SWARM_NODES, ["error", "sigma", "baseline"])


def spread(values):
    return 1.4826 * np.median(np.abs(values - np.median(values)))


def _miluv_site(suffix, listened):
    messages = [
        {"sender": sender, "receiver": receiver, "tx": f"tx{number}_raw{suffix}", "rx": f"rx{number}_raw{suffix}"}
        | ({"listeners": [{"node": "my_id", "rx": f"rx{number}_raw"}]} if listened else {})
        for number, (sender, receiver) in enumerate([("from_id", "to_id"), *[("to_id", "from_id")] * 2], 1)
    ]
    stamps = {"tick_rate": TICK_RATE, "counter_bits": 32}
    return Site(speed=SPEED, reference="10", stamps=stamps, table={"unit": "ns", "messages": messages})


def miluv_range_errors():
    """Those of tickloc, and those of the baseline."""
    path = data("miluv/uwb_range.csv")
    found, rows = exchange_ranges(path, _miluv_site("", False))["double_sided"], pd.read_csv(path)
    return np.array([found, baselines.miluv_ranges(rows)]) - rows["gt_range"].to_numpy()


def vectors_in(name, section):
    """The named vectors under one heading of the data set's small YAML files."""
    lines = data(f"miluv/{name}").read_text().split(f"{section}:\n")[1].split("\n\n")[0].strip().splitlines()
    return {line.split('"')[1]: np.array(line.split('"')[3].strip("[]").split(","), dtype=float) for line in lines}


def numbers_in(cell):
    return np.array(cell.strip("[]").split(), dtype=float)


def miluv_listener_errors():
    """Those of tickloc, and those of the baseline."""
    path, site = data("miluv/uwb_passive.csv"), _miluv_site("_n", True)
    log = read_log(path, site)
    found = listener_differences(log, site)
    heard = log[log["event"] == "rx"].drop_duplicates("message").set_index("message")
    rows = pd.read_csv(path).iloc[heard["exchange"][found["message"]]]
    poses, anchors, arms = (
        pd.read_csv(data("miluv/uwb_range.csv")),
        vectors_in("anchors.yaml", '"0"'),
        vectors_in("tags.yaml", "ifo001"),
    )
    true = []
    for row, time in zip(found.itertuples(), rows["timestamp_n"], strict=True):
        pose = poses.iloc[np.abs(poses["timestamp"] - time).argmin()]
        body, turn = (numbers_in(pose[name]) for name in ("r_iw_a_ifo001", "q_ai_ifo001"))
        places = anchors | {name: body + Rotation.from_quat(turn).apply(arm) for name, arm in arms.items()}
        far, near = (np.linalg.norm(places[row.listener] - places[name]) for name in (row.responder, row.initiator))
        true.append(far - near)
    return np.array([found["difference"], baselines.miluv_differences(rows)]) - true


def miluv_flight(smooth):
    """The errors (m) of both tags' fixes against motion capture, and whether each 95 % ellipsoid holds the truth."""
    path = data("miluv/moving_range.csv")
    fixes, poses = track(path, data("miluv/moving_site.toml"), smooth=smooth), pd.read_csv(path)
    poses = poses.iloc[np.abs(fixes["host_time"].to_numpy()[:, None] - poses["timestamp"].to_numpy()).argmin(axis=1)]
    body, turn = (np.array([numbers_in(own) for own in poses[name]]) for name in ("r_iw_a_ifo001", "q_ai_ifo001"))
    arms = vectors_in("tags.yaml", "ifo001")
    true = body + Rotation.from_quat(turn).apply([arms[name] for name in fixes["node"]])
    misses = fixes[["x", "y", "z"]].to_numpy() - true
    return np.linalg.norm(misses, axis=1), inside(fixes, misses)


def _hanyang_site():
    tag = {"name": "tag"}
    table = {
        "unit": "ticks",
        "host_time": "timestamp",
        "messages": [
            {"kind": "poll", "sender": tag, "receiver": "anchor_id", "tx": "poll_tx_ts", "rx": "poll_rx_ts"},
            {"kind": "response", "sender": "anchor_id", "receiver": tag, "tx": "resp_tx_ts", "rx": "resp_rx_ts"},
        ],
    }
    return Site(speed=SPEED, reference="tag", stamps={"radio": "dw1000", "counter_bits": 32}, table=table)


def hanyang(metres):
    """The medians of the plain and the skew-corrected range, and of the firmware's."""
    path = data(f"hanyang/{metres}m.csv")
    ranges = exchange_ranges(path, _hanyang_site())
    return ranges["single_sided"].median(), ranges["skew_corrected"].median(), pd.read_csv(path)["Distance"].median()


def hanyang_estimate(metres):
    return estimate(data(f"hanyang/{metres}m.csv"), _hanyang_site())


def yaps_track():
    return track(data("yaps/detections.csv"), data("yaps/site.toml"), smooth=True)


def yaps_against_gps(fixes):
    """The fixes of the towed tag while its GPS ran, with each one's `error` (m) and whether it is `inside`."""
    gps = pd.read_csv(data("yaps/gps.csv"))
    fixes = fixes[(fixes["node"] == YAPS_TAG) & fixes["time"].between(gps["time"].min(), gps["time"].max())]
    misses = np.column_stack([fixes[axis] - np.interp(fixes["time"], gps["time"], gps[axis]) for axis in "xy"])
    return fixes.assign(error=np.linalg.norm(misses, axis=1), inside=inside(fixes, misses))


def yaps_pings_without_a_fix(fixes):
    """Of the tag's pings that two receivers or more detected, going by tickloc's matching."""
    links = to_links(data("yaps/detections.csv"), read_site(data("yaps/site.toml")))
    heard = np.bincount(links.message[links.sender == links.names.index(YAPS_TAG)])
    return np.count_nonzero(heard >= 2) - np.count_nonzero(fixes["node"] == YAPS_TAG)


def synced(name):
    """The offsets at each exchange, and the bounds that its stamps set on them, since no message arrives early."""
    if name == "fpga.csv":
        site, stamps = (
            four_stamps_site("M", "S", "ns", "M"),
            np.loadtxt(data("sync/fpga.csv"), delimiter=",", skiprows=1) / 1e9,
        )
        low, high = stamps[:, 2] - stamps[:, 3], stamps[:, 1] - stamps[:, 0]
    else:
        site = four_stamps_site("client", "server", "s", "server")
        stamps = pd.read_csv(data("sync/ntp.log"), skiprows=3, header=None).dropna().to_numpy(float)
        low, high = stamps[:, 0] - stamps[:, 1], stamps[:, 3] - stamps[:, 2]
    return sync(data(f"sync/{name}"), site).to_frame()[::2].assign(low=low, high=high)


def character(log, site):
    """In metres: the noise of a double-sided range, and what a straight line leaves of a link over 2 s and 10 s.

    Each is the median over the links, and over the windows.
    """
    noise = exchange_ranges(log, site).dropna(subset="double_sided").groupby(["initiator", "responder"])["double_sided"]
    links = to_links(log, site)
    gaps = pd.DataFrame(
        {
            "link": links.sender * len(links.names) + links.receiver,
            "host": links.host_time - links.host_time.min(),
            "time": links.sent_whole + links.sent_part,
            "whole": links.heard_whole - links.sent_whole,
            "part": links.heard_part - links.sent_part,
        }
    )

    def residual(rows):
        time = rows["time"].to_numpy() - rows["time"].mean()
        gap = ((rows["whole"] - rows["whole"].iloc[0]) + rows["part"]).to_numpy() * site.speed
        return np.std(gap - np.polyval(np.polyfit(time, gap, 1), time), ddof=2)

    windows = (gaps.groupby(["link", gaps["host"] // length]) for length in (2, 10))
    return [
        noise.agg(spread).median(),
        *(np.median([residual(rows) for _, rows in own if len(rows) > 7]) for own in windows),
    ]


def hardware_and_simulation(seeds=(0,)):
    real = character(read_log(data("nesl/static.csv"), nesl_site()), nesl_site())
    runs = (load_scenario("dw1000-lab", {"duration": 84, "seed": seed}).simulate() for seed in seeds)
    return np.array(real), np.array([character(run.log, run.site) for run in runs])
