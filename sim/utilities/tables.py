"""A DataFrame from columns that are known to be right, for runs so short that pandas' checks would count."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

try:
    from pandas.api.internals import create_dataframe_from_blocks
except ImportError:
    # It came with pandas 3.
    create_dataframe_from_blocks = None


def frame_of(columns: Mapping[str, Any]) -> pd.DataFrame:
    """They must be equally long, and each a NumPy array of numbers or one of pandas' own arrays. None is copied."""
    if create_dataframe_from_blocks is None:
        return pd.DataFrame(columns, copy=False)
    arrays = [own[None] if isinstance(own, np.ndarray) else own for own in columns.values()]
    blocks = list(zip(arrays, np.arange(len(arrays))[:, None], strict=True))
    rows = pd.RangeIndex(len(next(iter(columns.values()))))
    return create_dataframe_from_blocks(blocks, rows, _headings(tuple(columns)).view())


@lru_cache(maxsize=16)
def _headings(names: tuple[str, ...]) -> pd.Index:
    return pd.Index(names)
