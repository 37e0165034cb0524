"""The tracker's inner loops, compiled by Numba. Only code that is about to track imports them."""
