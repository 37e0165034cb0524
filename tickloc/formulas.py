"""Another name for `estimators.formulas`."""

import sys
from typing import TYPE_CHECKING

from tickloc._packages import ours

if TYPE_CHECKING:
    from estimators.formulas import *  # noqa: F403

sys.modules[__name__] = ours("estimators.formulas")
