import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from estimators.numerics.banded import group_covariances


@given(st.integers(0, 999), st.integers(70, 200), st.integers(0, 3), st.integers(1, 3))
@pytest.mark.slow
def test_covariances_within_a_shuffled_band_equal_those_of_the_dense_inverse(seed, length, border, size):
    rng = np.random.default_rng(seed)
    near = np.abs(np.subtract.outer(np.arange(length), np.arange(length))) < 3
    design = np.hstack((near * rng.normal(size=near.shape), rng.normal(size=(length, border))))
    design = design[:, rng.permutation(length + border)]
    matrix, rows = design.T @ design + np.eye(length + border), design[: length // size * size]
    groups = rows.reshape(-1, size, length + border)
    expected = groups @ np.linalg.inv(matrix) @ groups.mT
    assert group_covariances(sparse.csr_array(matrix), sparse.csr_array(rows), size) == pytest.approx(
        expected, abs=1e-9
    )


def test_a_wide_band_is_left_to_the_solver_unless_many_rows_are_wanted():
    matrix = sparse.csr_array(np.eye(400) + 1e-3)
    assert group_covariances(matrix, sparse.eye_array(10, 400), 1) is None
    # By Sherman and Morrison's formula.
    assert group_covariances(matrix, sparse.eye_array(400), 1).ravel() == pytest.approx(1 - 1e-3 / 1.4)
