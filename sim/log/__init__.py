"""The log and site formats: all that passes from a simulator, or from real radios, to an estimator."""

from typing import TYPE_CHECKING

from sim.utilities.errors import InputError, TicklocWarning
from sim.utilities.lazy import on_first_use

if TYPE_CHECKING:
    from sim.log.read import read_log
    from sim.log.site import Site, read_site, write_site
    from sim.log.tuning import Tuning
    from sim.log.views import exchange_view, link_view
    from sim.log.write import write_log

__all__ = [
    "InputError",
    "Site",
    "TicklocWarning",
    "Tuning",
    "exchange_view",
    "link_view",
    "read_log",
    "read_site",
    "write_log",
    "write_site",
]
_HOMES = {
    "read": "read_log",
    "site": "Site read_site write_site",
    "tuning": "Tuning",
    "views": "exchange_view link_view",
    "write": "write_log",
}

if not TYPE_CHECKING:
    __getattr__, __dir__ = on_first_use(globals(), _HOMES)
