import pickle

import numba
import numpy as np
import pytest
from scipy.interpolate import BSpline
from scipy.special import ndtri

from sim import Clock, streams
from sim.clocks.oscillator import Oscillator
from sim.clocks.power_law import PowerLaw
from sim.clocks.quantiles import quick_quantile

LEVELS = (5e-19, 7e-21, 1.5e-19)


def written_out(noise, times):
    """Each octave as SciPy's B-spline through the draws of its stream."""
    total = np.zeros(len(times))
    for octave in noise._octaves:
        for index, time in enumerate([0.0, *times]):
            place = time * octave["rate"] + octave["shift"]
            draws = streams.normals(np.array([octave["key"]]), int(np.floor(place)) + np.arange(4))
            value = 6 * octave["amplitude"] * BSpline(np.arange(-3, 5), draws, 3)(place - np.floor(place))
            if index:
                total[index - 1] += value
            else:
                total -= value
    return total - noise._slope * times


def test_the_phase_is_the_sum_of_its_splines_in_whatever_order_it_is_read():
    rng = np.random.default_rng(0)
    steps = 10.0 ** rng.uniform(-7, 2, 40) * rng.choice([1, 1, -0.3], 40)
    times, noise = np.append(-1e-3, steps.cumsum()), PowerLaw(7, *LEVELS)
    found = noise(times)
    assert found == pytest.approx(written_out(noise, times), abs=1e-15, rel=0)
    assert np.ptp(found) > 1e-7
    order = rng.permutation(len(times))
    assert [noise.at(time) for time in times[order].tolist()] == found[order].tolist()
    assert pickle.loads(pickle.dumps(noise))(times).tolist() == found.tolist()


def test_the_quick_quantile_is_scipys_to_the_ends_of_its_range():
    rng = np.random.default_rng(0)
    tails = np.append(2.0 ** rng.uniform(-53, -1, 2000), [2.0**-53, 0.5 - 2.0**-53, 0.25])
    chances = np.concatenate((rng.random(2000), tails, 1 - tails))
    compiled = numba.njit(lambda chance: quick_quantile(chance))
    assert [compiled(chance) for chance in chances] == pytest.approx(ndtri(chances), abs=1e-14, rel=0)


@pytest.mark.parametrize("more", [{}, {"temperature": 40}, {"white_fm": 0, "random_walk_fm": 0}])
def test_one_reading_is_that_of_an_array(more):
    clock = Oscillator(Clock(preset="dw1000", **more), 3, "A")
    times = np.random.default_rng(1).integers(10**17, size=200).tolist()
    assert [clock.read(time) for time in times] == clock.readings(times)


@pytest.mark.parametrize("rate", [3, 32768, 63_897_600_000, 10**15])
def test_quantising_is_going_to_ticks_and_back(rate):
    clock = Oscillator(Clock(tick_rate=rate), 0, "A")
    readings = [*np.random.default_rng(2).integers(-(10**18), 10**18, 300).tolist(), 10**15 - 1, 10**24 - 1, -1]
    assert [clock.quantise(own) for own in readings] == [clock.from_ticks(clock.to_ticks(own)) for own in readings]
