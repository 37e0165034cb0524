"""The normal distribution's quantile for compiled code: SciPy's own, and a quick one that agrees with it to 1e-14."""

import numba
import numpy as np
from llvmlite.binding import add_symbol
from numba.extending import get_cython_function_address
from scipy.special import ndtri

from sim.utilities.arrays import Array
from sim.utilities.compiling import inner

# Code that calls a function by its name, and not by its address, can be cached.
add_symbol("tickloc_ndtri", get_cython_function_address("scipy.special.cython_special", "ndtri"))
_ndtri = numba.types.ExternalFunction("tickloc_ndtri", numba.float64(numba.float64, numba.intc))
if numba.config.DISABLE_JIT:
    _ndtri = lambda chance, _: ndtri(chance)  # noqa: E731

# A tail's chance lies between these. A piece holds the chances whose floats differ only in so many last bits, which
# makes 16 pieces for each power of two, and has a polynomial of so many terms.
_LEAST, _MOST, _PIECE_BITS, _TERMS = 2.0**-53, 0.5, 48, 8
_FIRST_PIECE, _LAST_PIECE = (np.array([_LEAST, _MOST]).view(np.int64) >> _PIECE_BITS).tolist()


def _polynomials() -> Array:
    """For each piece, the coefficients through Chebyshev's points of a place that runs from -1 to 1, highest first."""
    edges = (np.arange(_FIRST_PIECE, _LAST_PIECE + 1) << _PIECE_BITS).view(float)
    places = np.polynomial.chebyshev.chebpts1(_TERMS)
    chances = edges[:-1] + np.outer((places + 1) / 2, np.diff(edges))
    return np.linalg.solve(np.vander(places), ndtri(chances)).T.copy()


_POLYNOMIALS = _polynomials()


@inner
def exact_quantile(chance: float) -> float:
    return float(_ndtri(chance, 0))


@inner
def quick_quantile(chance: float) -> float:
    """It has no branch to mispredict, and no logarithm."""
    bits = np.float64(min(chance, 1 - chance)).view(np.int64)
    piece = np.uint64((bits >> _PIECE_BITS) - _FIRST_PIECE)
    place = (bits & ((1 << _PIECE_BITS) - 1)) * 2.0 ** (1 - _PIECE_BITS) - 1
    total = 0.0
    for term in range(_TERMS):
        total = total * place + _POLYNOMIALS[piece, term]
    return float(np.copysign(total, chance - 0.5))
