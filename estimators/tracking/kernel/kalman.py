"""The Kalman filter's steps and their adjoints, for measurements and transitions that touch few states.

The adjoints make the modified Bryson-Frazier smoother, which inverts nothing. `adjoint` and `information` are the slope
and the curvature that all later measurements give the likelihood.
"""

from estimators.tracking.kernel.compiled import compiled, inner, vectorised
from estimators.tracking.kernel.records import ABSENT, Belief
from sim.utilities.arrays import Array

# A measurement's noise counts as at least this share of its predicted variance. That keeps the covariance positive
# while a new clock is uncertain by kilometres.
LEAST_NOISE_SHARE = 1e-10


@vectorised
def dot(first: Array, second: Array) -> float:
    total = 0.0
    for index in range(len(first)):
        total += first[index] * second[index]
    return total


@vectorised
def add_scaled(target: Array, factor: float, source: Array) -> None:
    for index in range(len(target)):
        target[index] += factor * source[index]


@vectorised
def _subtract_square(matrix: Array, vector: Array) -> None:
    for row in range(len(vector)):
        factor = vector[row]
        for column in range(len(vector)):
            matrix[row, column] -= factor * vector[column]


@inner
def fill(target: Array, value: float) -> None:
    for index in range(len(target)):
        target[index] = value


@inner
def forget(vector: Array, matrix: Array, state: int, mean: float, variance: float) -> None:
    """Make one state independent of the rest. With zeros, this is also its own adjoint."""
    for other in range(len(vector)):
        matrix[state, other] = matrix[other, state] = 0.0
    vector[state], matrix[state, state] = mean, variance


@inner
def shear(vector: Array, matrix: Array, target: int, factor: float, source: int) -> None:
    """Add `factor` times one state to another, or to itself. The adjoint has the two swapped."""
    vector[target] += factor * vector[source]
    add_scaled(matrix[target], factor, matrix[source])
    matrix[target, target] += factor * matrix[target, source]
    for other in range(len(vector)):
        matrix[other, target] = matrix[target, other]


@inner
def shear_twice(
    vector: Array, matrix: Array, target: int, factors: tuple[float, float], sources: tuple[int, int]
) -> None:
    """`shear` from two other states. Copying a row to its column costs most, and is done once."""
    for term in range(2):
        vector[target] += factors[term] * vector[sources[term]]
        add_scaled(matrix[target], factors[term], matrix[sources[term]])
    matrix[target, target] += factors[0] * matrix[target, sources[0]] + factors[1] * matrix[target, sources[1]]
    for other in range(len(vector)):
        matrix[other, target] = matrix[target, other]


@inner
def add_term(belief: Belief, terms: int, column: int, factor: float) -> int:
    """Add a state to the equation that is being built, if there is such a state. Returns the number of terms."""
    if column == ABSENT:
        return terms
    belief.columns[terms], belief.factors[terms] = column, factor
    return terms + 1


@compiled
def predict_variance(covariance: Array, columns: Array, factors: Array, cross: Array) -> float:
    """A measurement's variance before noise. Its covariance with the states goes into `cross`."""
    fill(cross, 0.0)
    for term in range(len(columns)):
        add_scaled(cross, factors[term], covariance[columns[term]])
    variance = 0.0
    for term in range(len(columns)):
        variance += factors[term] * cross[columns[term]]
    return max(variance, 0.0)


@compiled
def update(mean: Array, covariance: Array, cross: Array, residual: float, variance: float) -> None:
    """This leaves `cross` divided by the residual's standard deviation, a form that keeps the covariance exactly
    symmetric.
    """
    add_scaled(mean, residual / variance, cross)
    scale = variance**-0.5
    for state in range(len(mean)):
        cross[state] *= scale
    _subtract_square(covariance, cross)


@inner
def undo_update(
    adjoint: Array,
    information: Array,
    columns: Array,
    factors: Array,
    gain: Array,
    residual: float,
    variance: float,
    spread: Array,
) -> tuple[float, float]:
    """Returns the likelihood's slope and curvature in the measurement itself. `spread` is room to work in."""
    for state in range(len(adjoint)):
        spread[state] = dot(information[state], gain)
    slope, curvature = residual / variance - dot(gain, adjoint), 1 / variance + dot(gain, spread)
    for term in range(len(columns)):
        adjoint[columns[term]] += factors[term] * slope
        spread[columns[term]] -= factors[term] * curvature / 2
    for term in range(len(columns)):
        add_scaled(information[columns[term]], -factors[term], spread)
    for term in range(len(columns)):
        column, factor = columns[term], factors[term]
        for state in range(len(adjoint)):
            information[state, column] -= factor * spread[state]
    return slope, curvature
