"""Whether the noise follows the log is a stated choice, and the same one in `estimate`, `track` and `bound`."""

from functools import cache

import pytest

from estimators import bound, estimate, track
from sim.log import InputError, Site, TicklocWarning, read_site, write_site
from sim.protocols import all_to_all, double_sided
from tests.helpers import TAG, one_tag

NOISE, RADIO_NOISE = 4.5e-10, 1.5e-10
# Leaves the noise as the only thing that the radio sets.
NO_MODEL = {"wander": "none", "robust": False, "shared_delay_sigma": 0, "delay_sigma": 0, "link_sigma": 0}


@cache
def noisy():
    return one_tag(all_to_all, sigma=NOISE, duration=2.5, options={"period": 0.1})


@cache
def deviations(**stamps):
    """The noise that `estimate` uses, the bound on x, and the tracker's last deviation in x."""
    run = noisy()
    site = run.site.changed(stamps={"tick_rate": None, "counter_bits": None, **stamps}, model=NO_MODEL)
    least = bound(run.log, site, {"T": TAG}).to_frame().loc["T", "x_sigma"]
    return estimate(run.log, site).fit.rx_sigma, least, track(run.log, site)["x_sigma"].iloc[-1]


@pytest.mark.parametrize("stamps", [{"radio": "dw1000"}, {"rx_sigma": RADIO_NOISE, "adapt_noise": True}, {}], ids=str)
def test_noise_that_adapts_comes_to_that_of_the_log(stamps):
    assert deviations(**stamps) == pytest.approx(deviations(rx_sigma=NOISE), rel=0.2)


@pytest.mark.parametrize(
    "stamps", [{"rx_sigma": RADIO_NOISE}, {"rx_sigma": 1.5001e-10}, {"adapt_noise": False}], ids=str
)
def test_a_stated_noise_holds_even_if_it_is_the_radios_own(stamps):
    used, least, _ = held = deviations(radio="dw1000", **stamps)
    assert used == pytest.approx(RADIO_NOISE, rel=1e-3, abs=0)
    assert least == pytest.approx(deviations(rx_sigma=NOISE)[1] * RADIO_NOISE / NOISE, rel=1e-3)
    assert held == pytest.approx(deviations(rx_sigma=RADIO_NOISE), rel=1e-2)


def test_adapting_never_lowers_a_stated_noise():
    assert deviations(rx_sigma=3 * NOISE, adapt_noise=True)[:2] == pytest.approx(deviations(rx_sigma=3 * NOISE)[:2])


def test_the_choice_survives_a_file_and_needs_a_noise_to_hold_to(tmp_path):
    for stamps, adapts in (({"radio": "dw1000"}, True), ({"radio": "dw1000", "adapt_noise": False}, False)):
        write_site(Site(speed=1, reference="A", stamps=stamps), tmp_path / "site.toml")
        assert read_site(tmp_path / "site.toml").stamps.adapt_noise is adapts
    with pytest.raises(InputError, match="adapt_noise = false needs rx_sigma"):
        Site(speed=1, reference="A", stamps={"adapt_noise": False})


def test_the_bound_invents_no_noise_where_the_log_cannot_show_it():
    run = one_tag(double_sided, sigma=NOISE, options={"rounds": 1})
    with pytest.warns(TicklocWarning, match="state rx_sigma"):
        assert bound(run.log, run.site.changed(stamps={}), {"T": TAG}).nodes["T"].position_covariance is None
    assert bound(run.log, run.site, {"T": TAG}).nodes["T"].position_covariance is not None
