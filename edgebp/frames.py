"""Results as pandas tables. pandas is no dependency, and loads only when one is asked for."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from edgebp.errors import EdgebpError

_NOT_FLOATS = ("name", "meter", "label", "to_bus", "circuit", "row")


def frame(rows: Sequence[dict[str, Any]], *index: str) -> Any:
    """Return the rows as a DataFrame with that index, in which a null number is NaN."""
    try:
        import pandas as pd
    except ImportError:
        raise EdgebpError("tables need pandas: pip install pandas") from None
    table = pd.DataFrame(rows, columns=None if rows else index)
    empty = (key for key in table if key not in _NOT_FLOATS and table[key].isna().all())
    table = table.astype(dict.fromkeys(empty, float))
    return table.set_index(list(index)) if index else table
