"""Each key of a site's `[readings]` and `[tuning]` acts on a log that it bears on."""

import numpy as np
import pytest

from estimators import Tracker, bound, estimate, track
from estimators.tracking.recorded import replay
from sim import Clock, network, protocols, simulate
from sim.log import Tuning
from tests.departures.readings import KINDS, ROOM
from tests.estimators import crowds


def ranging():
    _, log, site, _ = KINDS["range"](np.random.default_rng(0))
    return log[log["host_time"] < 2], site.changed(model={"acceleration": 0.5})


@pytest.mark.parametrize("keys", [{"sigma": 1.0}, {"bias_sigma": 1.0}])
def test_a_stated_error_widens_the_estimate_the_track_and_the_bound(keys):
    log, site = ranging()
    still = log.assign(value=log.groupby("peer")["value"].transform("first") + np.resize([0.05, -0.05, 0.0], len(log)))
    three = site.changed(readings={"range": {"sigma": 0.1}}), site.changed(readings={"range": {"sigma": 0.1} | keys})
    still = still[still["peer"] != "D"]
    for spread in (
        lambda site: estimate(still, site).nodes["T"].position_covariance.trace(),
        lambda site: bound(still, site, {"T": (20, 15)}).nodes["T"].position_covariance.trace(),
        lambda site: track(still, site, smooth=True).filter(regex="^[xy]_sigma").iloc[-1].sum(),
    ):
        assert spread(three[1]) > 1.05 * spread(three[0])


def test_an_error_of_scale_widens_the_bound_away_from_the_middle():
    log, site = ranging()
    sites = (site.changed(readings={"range": {"sigma": 0.1, **keys}}) for keys in ({}, {"scale_sigma": 0.2}))
    plain, scaled = (bound(log, each, {"T": (2, 2)}).nodes["T"].position_covariance.trace() for each in sites)
    assert scaled > 1.2 * plain


def stamped():
    """A tag that dashes off, with links that may be biased, and an anchor whose clock steps."""
    graph = network(ROOM, {"T": (12, 9), "U": (30, 20)})
    graph.nodes["T"]["motion"] = {"waypoints": [(0, 12, 9), (2, 12, 9), (3, 22, 9), (5, 22, 9)]}
    events = [{"at": 4, "action": "step", "nodes": ["C"], "seconds": 1e-8}]
    keys = {"clock": Clock(preset="dw1000"), "options": {"period": 0.1}, "events": events}
    run = simulate(graph, protocols.double_sided, 5, **keys)
    return run.log, run.site.changed(stamps={"radio": "dw1000"}, model={"link_sigma": 0.1})


TUNINGS = {
    "gate": 2.0,
    "max_acceleration": 0.1,
    "start_speed": 0.1,
    "start_skew": 1e-7,
    "acquisition_rounds": 0,
    "lost_share": 0.01,
    "lost_window": 1,
    "restart_after": 4,
    "correlation_time": 0.2,
    "max_passes": 2,
    "group_size": 1,
}


def test_every_key_of_the_tuning_has_a_case():
    assert {*TUNINGS, "wander_margin"} == set(Tuning.model_fields)


@pytest.mark.slow
@pytest.mark.parametrize("key", TUNINGS)
def test_a_key_of_the_tuning_changes_the_track(key):
    log, site = stamped()
    usual, tuned = (replay(log, each) for each in (site, site.changed(tuning={key: TUNINGS[key]})))
    assert not all(usual.table(smooth).equals(tuned.table(smooth)) for smooth in (False, True))


def test_the_wander_margin_widens_a_live_trackers_clocks():
    log, site = stamped()
    given, fitted = crowds.messages(log[: len(log) // 4]), site.changed(model={"wander": "fit"})
    narrow, wide = (
        crowds.fed(Tracker(fitted.changed(tuning={"wander_margin": margin})), given)[-1].covariance[-1, -1]
        for margin in (1, 100)
    )
    assert wide > 5 * narrow
