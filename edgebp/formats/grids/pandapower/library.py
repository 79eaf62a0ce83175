"""Calls on pandapower, which is optional and slow to import."""

from __future__ import annotations

import contextlib
import logging
import warnings
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from edgebp.errors import InputError

Net = Any  # pandapower.pandapowerNet
Element = Any  # a row of one of its tables, from `itertuples`
Places = defaultdict[str, list[str]]  # where each kind of warning applies

# Of a network's `user_pf_options`, those that change an impedance and that `rundcpp` takes.
_MODEL_OPTIONS = ("trafo_model", "trafo3w_losses", "switch_rx_ratio")


def imported(what: str) -> Any:
    try:
        import pandapower
    except ImportError:
        raise InputError(f"{what} needs pandapower: pip install pandapower") from None
    return pandapower


@contextlib.contextmanager
def failing_as(what: str) -> Iterator[None]:
    """Turn any failure in the block into an InputError, and silence pandapower's warnings."""
    log = logging.getLogger("pandapower")
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:  # of any type, from UserWarning to KeyError
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error)
        raise InputError(f"{what}: {' '.join(cause.split()):.300}") from error
    finally:
        log.setLevel(level)


def option(net: Net, name: str) -> Any:
    return net.get("user_pf_options", {}).get(name)


def solve(net: Net, source: str) -> None:
    """Run pandapower's DC power flow, which also leaves the whole AC model in `net._ppc`."""
    options = {name: value for name in _MODEL_OPTIONS if (value := option(net, name)) is not None}
    with failing_as(f"{source}: pandapower's DC power flow fails"):
        imported(source).rundcpp(net, **options)


def cell(element: Element, column: str) -> Any:
    """Return an element's value in a column, or None if it is empty or there is no such column."""
    import pandas

    value = getattr(element, column, None)
    return None if pandas.isna(value) is True or (isinstance(value, str) and not value) else value


def called(table: str, element: Element) -> str:
    name = cell(element, "name")
    return f"{table} {element.Index}" + ("" if name is None else f" {str(name)!r:.40}")


def running(net: Net, table: str) -> Iterator[Element]:
    if table in net:
        yield from net[table][net[table].in_service.astype(bool)].itertuples()
