"""Large sites, in which a tag is tracked among the anchors near it."""

import numpy as np
import pytest

from estimators.model.assumptions import Assumptions
from estimators.model.observations import observe
from estimators.tracking.course import Part
from estimators.tracking.groups import split
from estimators.tracking.neighbourhoods import stretches
from estimators.tracking.recorded import replay
from sim.log.links import to_links
from tests.estimators.crowds import large_site, scored


def parts_of(run, log=None):
    assumed = Assumptions(run.site)
    data = observe(to_links(run.log if log is None else log, run.site), assumed)
    return [[part.stamps for part in stretches(group, assumed)] for group in split(Part(data), assumed)]


def test_a_far_tag_has_the_anchors_that_it_hears_and_a_way_to_the_reference():
    run = large_site(7, 1, tags=[(7, 8), (85, 84)])
    (near,), (far,) = parts_of(run)
    for part, (tag, place) in zip((near, far), {"T1": (7, 8), "T2": (85, 84)}.items(), strict=True):
        heard = {name for name, anchor in run.site.anchors.items() if np.hypot(*np.subtract(anchor, place)) < 32}
        assert heard | {tag, "A0"} <= set(part.names)
        assert len(part.names) <= len(heard) + 6
        assert part.reached.all()


def test_a_log_stays_whole_if_only_the_tag_ties_its_anchors_to_the_reference():
    run = large_site(5, 1)
    sends = run.log[run.log["event"] == "tx"]
    ((whole,),) = parts_of(run, run.log[run.log["message"].isin(sends["message"][sends["node"] == "T1"])])
    assert {"T1", "A0"} <= set(whole.names)


@pytest.mark.slow
def test_a_tag_that_crosses_the_site_has_one_good_row_for_each_blink():
    run = large_site(6, 22, velocity=(3.0, 2.8))
    assert len(parts_of(run)[0]) > 1
    done = replay(run.log, run.site)
    blinks = ((run.log["node"] == "T1") & (run.log["event"] == "tx")).sum()
    assert len(done.table(smooth=True)) == blinks
    assert not done.warnings
    # A smoothed straight line has too few independent errors to show a coverage.
    assert scored(done.table(smooth=False), run)[1] > 0.9
    for smooth in (False, True):
        assert scored(done.table(smooth), run)[0] < 0.05
        assert np.diff(done.table(smooth)["time"]).min() > 0.05
