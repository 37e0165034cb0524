"""Another name for `scenarios.plots`."""

import sys
from typing import TYPE_CHECKING

from tickloc._packages import ours

if TYPE_CHECKING:
    from scenarios.plots import *  # noqa: F403

sys.modules[__name__] = ours("scenarios.plots")
