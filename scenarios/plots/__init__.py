"""Pictures. Each function draws on the matplotlib axes that it is given, or on new ones, and returns them."""

from scenarios.plots.accuracy import comparison, rmse
from scenarios.plots.floor import bound_map, layout, track
from scenarios.plots.timeline import clock_error, sequence

__all__ = ["bound_map", "clock_error", "comparison", "layout", "rmse", "sequence", "track"]
