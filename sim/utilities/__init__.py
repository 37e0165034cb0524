"""General utilities for all of tickloc: errors, arrays, exact decimals, files, settings and compiling."""
