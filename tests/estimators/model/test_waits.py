import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import exponnorm, norm

from estimators.model.waits import Lateness, Queues, Waits

MIXED = Waits(0.3, (0.5, 4.0), (0.3, 0.7))


def misses(late, variance):
    late = np.atleast_1d(late).astype(float)
    return Lateness(late, np.full(len(late), variance), np.ones(len(late)))


def density(waits, late, variance=0.0):
    spread = (waits.blur**2 + variance) ** 0.5
    kinds = zip(waits.means, waits.shares, strict=True)
    return sum(share * exponnorm.pdf(late, mean / spread, scale=spread) for mean, share in kinds)


def test_the_cost_is_that_of_scipys_distribution_and_its_gradient_that_of_the_cost():
    late = np.linspace(-2, 30, 50)

    def cost(least, blur, short, long, odds):
        share = 1 / (1 + np.exp(-odds))
        waits = Waits(np.exp(blur), tuple(np.exp([short, long])), (share, 1 - share))
        return -2 * np.log(density(waits, late - least, 0.2)).sum()

    point = np.r_[0, np.log([0.3, 0.5, 4.0, 0.3 / 0.7])]
    value, gradient = MIXED.cost(misses(late, 0.2))
    assert value == pytest.approx(cost(*point))
    assert gradient == pytest.approx([(cost(*point + h) - cost(*point - h)) / 2e-5 for h in 1e-5 * np.eye(5)], rel=1e-5)


@pytest.mark.parametrize("late", [-2.0, -0.5, 0.0, 0.4])
def test_a_stand_in_moves_and_narrows_a_fit_as_the_real_error_does(late):
    total, first, second = (
        quad(lambda r, n=power: r**n * norm.pdf(r, late, 0.5) * density(MIXED, r), -8, 8)[0] for power in range(3)
    )
    (mean,), (variance,) = MIXED.stand_in(misses(late, 0.25))
    joint = 1 / (1 / variance + 1 / 0.25)
    assert joint * (mean / variance + late / 0.25) == pytest.approx(first / total, abs=1e-6)
    assert joint == pytest.approx(second / total - (first / total) ** 2, rel=1e-5)


def test_each_directions_waits_are_found_and_a_second_kind_only_where_there_is_one():
    rng, direction = np.random.default_rng(0), np.arange(6000) % 2
    finds_it_empty = (direction == 1) & (rng.random(6000) < 0.4)
    late = rng.normal(0, 0.1, 6000) + rng.exponential(2 + 3 * direction) * ~finds_it_empty
    queues = Queues(direction, np.arange(6000), noise=None, robust=False)
    for _ in range(2):
        queues.learn(misses(late, 0.0))
    plain, mixed = queues.waits
    assert plain.means == pytest.approx([2], rel=0.06)
    assert sorted(mixed.shares) == pytest.approx([0.4, 0.6], abs=0.04)
    assert [plain.blur, mixed.blur, max(mixed.means)] == pytest.approx([0.1, 0.1, 5], rel=0.25)
