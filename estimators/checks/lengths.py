"""Ranges that cannot be in metres."""

import numpy as np
import pandas as pd

from estimators.model.assumptions import Assumptions
from estimators.numerics.points import lengths
from sim.log.readings import DIFFERENCE, RANGE
from sim.utilities.errors import InputError

# Ranges to two anchors differ by less than those are apart. NLOS may take them beyond that, but not this far beyond.
_IMPOSSIBLE = 3.0
# No node is this many times the site's size away.
_FAR_OUTSIDE = 300.0


def check_lengths(readings: pd.DataFrame, assumed: Assumptions) -> None:
    """Refuse ranges or differences that the anchors' distances rule out, as those in millimetres are."""
    names = list(assumed.anchors)
    resting = [name for name in names if name not in assumed.paths]
    for kind in (RANGE, DIFFERENCE) if names else ():
        rows = readings[readings["kind"] == kind]
        if kind == RANGE:
            is_far = len(assumed.points) > 1 and rows["value"].median() > _FAR_OUTSIDE * assumed.extent
            before = rows.groupby("node", observed=True)[["peer", "value"]].shift()
            rows = rows.assign(other=before["peer"], value=rows["value"] - before["value"])
        ends = np.column_stack([pd.Index(resting).get_indexer(rows[end].astype(object)) for end in ("peer", "other")])
        used = (ends >= 0).all(axis=1) & (ends[:, 0] != ends[:, 1])
        apart = lengths(ends[used], np.array([assumed.anchors[name] for name in resting or names]))
        shares = rows["value"].abs().to_numpy()[used][apart > 0] / apart[apart > 0]
        if (len(shares) and np.median(shares) > _IMPOSSIBLE) or (kind == RANGE and is_far):
            typical = readings["value"][readings["kind"] == kind].abs().median()
            raise InputError(
                f"the {kind}s are about {typical:.4g}, which anchors {assumed.extent:.3g} m apart rule out; if they "
                f'are not in metres, as with millimetres, set unit = "mm" or the like under [readings.{kind}]'
                + ", and check that the anchors' latitude and longitude are not swapped" * bool(assumed.earth)
                + '; if the anchors are in degrees, set frame = "wgs84"' * (not assumed.earth)
            )
