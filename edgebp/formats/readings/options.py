"""The options by which a file of readings is read, whatever reads it."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from datetime import tzinfo
from typing import Any, TypedDict, cast

FilePath = str | os.PathLike[str]


class ReadOptions(TypedDict, total=False):
    """What a user knows of a file that it does not say. See docs/reference/readings.md."""

    points: FilePath | None  # a point list, for a file of tags
    good_quality: Iterable[int | str]  # the codes that mean good in a column of quality
    missing: Iterable[float | str]  # the numbers or words that stand for no value
    columns: Mapping[str, str] | None  # the titles of columns, such as {"tag": "Signal"}
    time_format: str | None  # as `strptime` takes it
    timezone: str | tzinfo | None  # of the times that name none
    on_change: bool  # every tag is logged only when it changes
    pmu_angles: bool  # the angles are on the scale of GPS time


def among(given: Mapping[str, Any]) -> ReadOptions:
    """Return the options that are among some arguments."""
    return cast(
        ReadOptions, {key: given[key] for key in ReadOptions.__annotations__ if key in given}
    )
