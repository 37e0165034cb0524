import numpy as np
import pytest
from scipy.linalg import expm

from estimators.model.clock_dynamics import Diffusion, transition

# x′ and x″ are the derivatives of x and x′.
DRIFT = np.eye(3, k=1)


@pytest.mark.parametrize("span", [0.01, 1.0, 30.0])
def test_a_step_is_van_loans_solution_of_the_differential_equation(span):
    density = np.diag([0.3, 0.7, 0.0])
    blocks = expm(np.block([[-DRIFT, density], [np.zeros((3, 3)), DRIFT.T]]) * span)
    moved = blocks[3:, 3:].T
    gained = moved @ blocks[:3, 3:]
    assert np.array(transition(span)) == pytest.approx(moved[:2])
    assert Diffusion(0.3, 0.7).step(span) == pytest.approx((gained[0, 0], gained[0, 1], gained[1, 1]))


def test_the_generalised_covariance_gives_the_allan_variance():
    tau, weights = 2.5, np.array([1, -2, 1])
    lags = tau * np.abs(np.subtract.outer(range(3), range(3)))
    second_difference = weights @ Diffusion(0.3, 0.7).generalised_covariance(lags) @ weights
    assert second_difference / (2 * tau**2) == pytest.approx(0.3 / tau + 0.7 * tau / 3)
