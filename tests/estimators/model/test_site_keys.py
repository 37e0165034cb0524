"""No key of the site works in one of `estimate`, `track` and `bound` and is silently ignored in another."""

import typing
import warnings
from functools import cache

import numpy as np
import pytest

from estimators import Tracker, bound, estimate, track
from sim import Clock, network, simulate
from sim.log import InputError, Site, link_view
from sim.protocols import all_to_all, double_sided
from sim.utilities.settings import Settings, merged
from tests.helpers import ANCHORS_3D, LIGHT, TICK_RATE

TAG = (3.0, 4.0, 1.0)
CLOCK = Clock(skew_spread=1e-5, offset_spread=1e-3, rx_sigma=1.5e-10, tick_rate=TICK_RATE, counter_bits=34)
# Its noise is too low for the log, which leaves something to adapt.
BASE = {
    "speed": LIGHT,
    "reference": "A",
    "anchors": ANCHORS_3D,
    "stamps": {"rx_sigma": 1e-10, "tick_rate": TICK_RATE, "counter_bits": 34},
}
USES = {
    "estimate": lambda log, site: estimate(log, site).to_frame(),
    "track": lambda log, site: track(log, site).set_index("node").drop(columns="host_time"),
    "bound": lambda log, site: bound(log, site, {"T": TAG}).to_frame().filter(like="_sigma"),
}

AT_REST = dict.fromkeys(("estimate", "bound"), "nodes are taken to be at rest")
KNOWN_DELAY = {"bound": "a known delay shifts the stamps, and leaves their information as it is"}
LIMITS = {"bound": "limits carry no Fisher information while the truth lies between them"}
# Each key, a value for it, and the reason wherever it cannot apply.
CASES = [
    ("format", 2, {}),
    ("speed", 0.99 * LIGHT, {}),
    ("reference", "B", {}),
    ("epoch", 5.0, {"track": "each fix states its offset at its own time"}),
    ("dimensions", 2, {}),
    ("anchors.B", (10, 0.2, 3), {}),
    ("stamps.rx_sigma", 3e-10, {}),
    ("stamps.tx_sigma", 3e-10, {}),
    ("stamps.tick_rate", TICK_RATE // 100 * 101, {}),
    ("stamps.counter_bits", 35, {}),
    ("stamps.counter_modulus", 2**34, {}),
    ("frame", "wgs84", {}),
    ("stamps.radio", "dw1000", {}),
    ("stamps.adapt_noise", True, {}),
    ("model.wander", "fit", {}),
    ("model.wander.white_fm", 5e-19, {}),
    ("model.wander.random_walk_fm", 5e-19, {}),
    ("model.wander.ageing_sigma", 3e-9, {}),
    ("model.robust", True, {"bound": "it takes outliers to be absent"}),
    ("model.shared_delay_sigma", 1e-9, {}),
    ("model.delay_sigma", 1e-9, {}),
    ("model.link_sigma", 0.1, {}),
    ("model.survey_sigma", 0.1, {}),
    ("model.acceleration", 5.0, AT_REST),
    *(
        (f"{table}.{axis}", value, {})
        for table in ("unknown", "nodes.T")
        for axis, value in zip("xyz", TAG, strict=True)
    ),
    ("unknown.z", (1.1, 2.0), LIMITS),
    ("nodes.T.z", (1.1, 2.0), LIMITS),
    ("nodes.T.delay", 1e-10, KNOWN_DELAY),
    ("nodes.B.delay", 1e-10, KNOWN_DELAY),
    ("nodes.B.survey_sigma", 0.1, {}),
    ("nodes.T.acceleration", 5.0, AT_REST),
    ("asymmetry.B.T", 2e-10, KNOWN_DELAY),
    ("model.speed_sigma", 1e6, {}),
    ("model.queueing", True, {}),
    ("model.any_reference", True, dict.fromkeys(USES, "every node of this log has a path to the reference")),
    ("clocks.shared", (("E", "F"),), {}),
    ("clocks.shared_sigma", 1e-9, {}),
    ("clocks.restarts", ("B",), {}),
    ("clocks.skew_sigma", 1e-9, {}),
    ("nodes.T.mounted_on", "B", {}),
    ("nodes.T.reply_time", 1e-3, {}),
    # Keys on the wrong kind of node.
    ("nodes.B.z", 1.0, {}),
    ("nodes.B.acceleration", 1.0, {}),
    ("nodes.T.survey_sigma", 0.1, {}),
]
# The tracker always leaves outliers out; `robust` adds heavy tails to the links' biases, so there must be some.
CONTEXT = {
    "model.robust": (("model.link_sigma", 0.02),),
    "clocks.shared_sigma": (("clocks.shared", (("E", "F"),)),),
    "clocks.skew_sigma": (("clocks.restarts", ("B",)),),
}


@cache
def log():
    graph = network(ANCHORS_3D, {"T": TAG})
    keys = {"options": {"period": 0.1}, "reference": "A", "clocks": {"shared": ["E", "F"]}}
    return simulate(graph, all_to_all, 0.8, clock=CLOCK, **keys).log


def nested(key, value):
    head, _, rest = key.partition(".")
    return {head: nested(rest, value) if rest else value}


@cache
def outcome(use, *changes):
    """The table, or None if it is refused, and all that is said."""
    keys = BASE
    for key, value in changes:
        keys = merged(keys, nested(key, value))
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        try:
            return USES[use](log(), Site(**keys)), " ".join(str(entry.message) for entry in said)
        except InputError as error:
            return None, str(error)


def differs(before, after):
    """By more than a thousandth of a deviation, in any value or in the deviation itself."""
    if before.shape != after.shape:
        return True
    deviations = before.filter(like="_sigma")
    columns = [name for name in before if name in deviations or f"{name}_sigma" in deviations]
    scale = deviations[[name.removesuffix("_sigma") + "_sigma" for name in columns]].to_numpy()
    return bool((np.abs(after[columns].to_numpy() - before[columns].to_numpy()) > 1e-3 * scale).any())


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize(("key", "value", "reasons"), CASES, ids=[f"{key}={value}" for key, value, _ in CASES])
def test_a_key_changes_the_result_or_is_named_or_cannot_apply(key, value, reasons, use):
    context = CONTEXT.get(key, ())
    (before, said_before), (after, said) = outcome(use, *context), outcome(use, *context, (key, value))
    name = key if key.startswith("nodes.") else key.rpartition(".")[2]
    # The log is noisier than stated, which is allowed for either way, but only `adapt_noise` makes that no news.
    silenced = key == "stamps.adapt_noise" and "noise" in said_before and not said
    # These are untrue of the log, which may then be refused.
    untrue = key in ("nodes.T.mounted_on", "nodes.T.reply_time", "clocks.skew_sigma", "frame")
    refused = untrue and after is None and before is not None
    acts = (
        refused
        or (after is not None and differs(before, after))
        or (name in said and name not in said_before)
        or silenced
    )
    assert acts == (use not in reasons), said


def keys_of(settings, prefix=""):
    """Every dotted key, with `*` for the name of a node."""
    for name, field in settings.model_fields.items():
        annotation = field.annotation
        while typing.get_origin(annotation) is dict:
            name, annotation = f"{name}.*", typing.get_args(annotation)[1]
        options = (annotation, *typing.get_args(annotation))
        tables = [own for own in options if isinstance(own, type) and issubclass(own, Settings)]
        yield from keys_of(tables[0], f"{prefix}{name}.") if tables else [prefix + name]


def test_every_key_has_a_case():
    tried = {".".join("*" if part in ("B", "T") else part for part in key.split(".")) for key, _, _ in CASES}
    # Those of the table and the capture only say how to read a file, as the next test shows for all three.
    # Those of readings, paths and the tuning need other logs, and are tried in tests/estimators/readings/test_keys.py.
    others = ("table.", "captured_at", "readings.", "paths.", "tuning.", "nodes.*.range_bias")
    assert {key for key in keys_of(Site) if not key.startswith(others)} == tried - {"model.wander"}


@pytest.mark.parametrize("use", USES)
def test_all_three_read_a_table_by_the_sites_mapping(use, tmp_path):
    run = simulate(
        network(ANCHORS_3D, {"T": TAG}), double_sided, 0.6, clock=Clock(rx_sigma=1e-10), options={"period": 0.1}
    )
    link_view(run.log)[["sender", "receiver", "sent", "heard"]].to_csv(tmp_path / "links.csv", index=False)
    columns = {"sender": "sender", "receiver": "receiver", "tx": "sent", "rx": "heard"}
    site = run.site.changed(table={"unit": "s", "messages": [columns]})
    assert not differs(USES[use](run.log, run.site), USES[use](tmp_path / "links.csv", site))
    with pytest.raises(InputError, match="no header row"):
        USES[use](tmp_path / "links.csv", run.site)


def test_a_live_tracker_names_idle_keys_too():
    (warning,) = Tracker(Site(**BASE, nodes={"T": {"survey_sigma": 0.1}})).warnings
    assert warning.startswith("nodes.T.survey_sigma in the site has no effect")


def test_limits_are_named_where_no_anchors_fix_the_axes():
    site = Site(**(BASE | {"anchors": {}, "dimensions": 3, "unknown": {"z": 1.0}}))
    assert "unknown.z in the site has no effect" in estimate(log(), site).warnings[0]


def test_the_papers_methods_name_the_keys_that_they_ignore():
    site = Site(**BASE, model={"link_sigma": 0.1}, nodes={"T": {"z": 1.0}})
    assert "(link_sigma, nodes.T.z)" in estimate(log(), site, "wls").warnings[-1]
