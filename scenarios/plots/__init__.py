"""Pictures. Each function draws on the matplotlib axes that it is given, or on new ones, and returns them."""

from typing import TYPE_CHECKING

from scenarios.plots.accuracy import comparison as comparison
from scenarios.plots.accuracy import rmse as rmse
from scenarios.plots.changes import agreement as agreement
from scenarios.plots.clocks import allan_deviation as allan_deviation
from scenarios.plots.clocks import clock_stability as clock_stability
from scenarios.plots.clocks import offsets as offsets
from scenarios.plots.clocks import skews as skews
from scenarios.plots.floor import bound_map as bound_map
from scenarios.plots.floor import layout as layout
from scenarios.plots.floor import track as track
from scenarios.plots.floor import walls as walls
from scenarios.plots.planned import coverage as coverage
from scenarios.plots.reported import by_hops as by_hops
from scenarios.plots.reported import by_node as by_node
from scenarios.plots.reported import distribution as distribution
from scenarios.plots.reported import measure as measure
from scenarios.plots.reported import over_time as over_time
from scenarios.plots.reported import stability as stability
from scenarios.plots.residual import link_residuals as link_residuals
from scenarios.plots.residual import residuals as residuals
from scenarios.plots.timeline import clock_error as clock_error
from scenarios.plots.timeline import sequence as sequence

if not TYPE_CHECKING:
    __all__ = sorted(name for name, value in globals().items() if callable(value))
