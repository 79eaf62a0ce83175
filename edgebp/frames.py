"""Results as pandas tables. pandas is no dependency, and loads only when one is asked for."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

from edgebp.errors import EdgebpError

_NOT_FLOATS = ("name", "meter", "label", "to_bus", "circuit", "row", "id")
_OF_PANDAPOWER = re.compile(r"(line|trafo|trafo3w|impedance|xward|switch) ([0-9]+)( [a-z]+)?")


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


def identity(ids: Sequence[str | None]) -> list[dict[str, Any]]:
    """Return each row's `id`, unless none has one. If all are a pandapower network's, each row also
    gets its table and its index there, under the names of pandapower's own measurement table."""
    rows: list[dict[str, Any]] = [
        {"id": each} if given else {} for given in [any(ids)] for each in ids
    ]
    matches = [*filter(None, (_OF_PANDAPOWER.fullmatch(each or "") for each in ids))]
    for row, match in zip(rows, matches, strict=True) if len(matches) == len(rows) else ():
        row |= {"element_type": match[1], "element": int(match[2])}
    return rows
