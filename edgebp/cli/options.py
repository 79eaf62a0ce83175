"""Options and helpers that several commands share."""

from __future__ import annotations

import argparse
import contextlib
import logging
import math
import re
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from edgebp.errors import InputError
from edgebp.formats.grids.load import load_grid
from edgebp.formats.readings import Progress, check_model, read_log
from edgebp.formats.readings.log import ReadingLog
from edgebp.formats.readings.options import among
from edgebp.formats.tables.zones import zone_named
from edgebp.grid.network import Grid
from edgebp.measurement.ageing import LIFETIME_S
from edgebp.measurement.model_error import MOST_PERCENT
from edgebp.measurement.models import MODELS
from edgebp.measurement.shapes import LOADS
from edgebp.quality.judge import MODES
from edgebp.quality.tuning import THRESHOLD
from edgebp.quality.verdict import Verdict
from edgebp.solver.loopy import METHODS

STRICT_STATUS: dict[Verdict, int] = {"good": 0, "settling": 3, "suspect": 4}

_FLEET_KEYS = (
    *("model", "method", "damping", "zero_injection", "bad_data", "threshold", "history"),
    *("model_error", "forecast", "timezone"),
)


def number(low: float, high: float = math.inf) -> Callable[[str], float]:
    def convert(text: str) -> float:
        with contextlib.suppress(ValueError):
            if low <= float(text) <= high:
                return float(text)
        limits = f"{low:g} or more" if high == math.inf else f"from {low:g} to {high:g}"
        raise argparse.ArgumentTypeError(f"must be a number, {limits}, not {text!r}")

    return convert


def percent(text: str) -> float:
    """Convert a model error, which may be typed with its sign, as `5%`."""
    return number(0, MOST_PERCENT)(text.strip().removesuffix("%"))


def add_model_error(add: Callable[..., object]) -> None:
    add(
        "--model-error",
        metavar="PERCENT",
        type=percent,
        help="how far the grid file's figures may be off, such as 5 (default: 0, they are exact)",
    )


def add_forecast(add: Callable[..., object]) -> None:
    add(
        "--forecast",
        metavar="FILE",
        help="expected injections by time, as CSV; or a shape for the grid file's loads: "
        + ", ".join(LOADS),
    )
    add_timezone(add)


def add_timezone(add: Callable[..., object]) -> None:
    add(
        "--timezone",
        metavar="ZONE",
        type=_zone,
        help="of the times that name none, such as Europe/Berlin (default: UTC)",
    )


def _zone(text: str) -> str:
    try:
        zone_named(text)
    except InputError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
    return text


def add_strict(add: Callable[..., object], of: str) -> None:
    words = f"exit with 3 if {of} is settling, and with 4 if it is suspect"
    add("--strict", action="store_true", help=words)


def exit_status(args: argparse.Namespace, verdict: Verdict, *, converged: bool = True) -> int:
    """Return the status of a command that has given its output. A failure goes before a verdict."""
    if not converged:
        return 1
    return STRICT_STATUS[verdict] if args.strict else 0


def add_fleet_options(parser: argparse.ArgumentParser) -> Callable[..., object]:
    """Add the options that all agents must share, and return their group's `add_argument`."""
    add = parser.add_argument_group("the estimate").add_argument
    add("--model", choices=MODELS, default="dc", help="ac adds voltages, reactive power and losses")
    add_model_error(add)
    add("--method", choices=METHODS, default="tree", help="loopy is the paper's; tree is exact")
    add("--no-damping", dest="damping", action="store_false", help="loopy as the paper prints it")
    add("--zero-injection", action="store_true", help="hold buses with nothing attached at 0 MW")
    add("--bad-data", choices=MODES, default="flag", help="report bad readings, or also drop them")
    add(
        "--threshold",
        metavar="SIGMAS",
        type=number(1e-3, 1e12),
        default=THRESHOLD,
        help=f"the normalized residual over which a reading is bad (default: {THRESHOLD:g})",
    )
    add("--history", metavar="FILE", help="historical values, as CSV")
    add_forecast(add)
    return add


def fleet_settings(args: argparse.Namespace) -> dict[str, Any]:
    """Return the options of `add_fleet_options`, as the keys of an agent's file."""
    given = {key: getattr(args, key) for key in _FLEET_KEYS}
    return {key: value for key, value in given.items() if value is not None}


def add_traffic_options(parser: argparse.ArgumentParser) -> None:
    from edgebp.protocol.plan import COARSEST_RESOLUTION, HEARTBEATS_S  # only fleets need those

    add = parser.add_argument_group("traffic").add_argument
    add(
        "--resolution",
        metavar="SHARE",
        type=number(0, COARSEST_RESOLUTION),
        help="a change under this share of a standard deviation waits for the next repeat, "
        "such as 0.25 (default: 0, none waits)",
    )
    add("--heartbeat", metavar="SECONDS", type=number(*HEARTBEATS_S), help="longer for thin links")


def add_model_options(parser: argparse.ArgumentParser) -> None:
    add = add_fleet_options(parser)
    add(
        "--lifetime",
        metavar="SECONDS",
        type=number(1e-9),
        help=f"after which a file's timed readings expire; inf for never (default: {LIFETIME_S:g}, "
        "or with --series, --points or emulate two of the meter's periods)",
    )


def add_readings_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the file of readings").add_argument
    add("--points", metavar="FILE", help="a point list, which maps the file's tags to meters")
    add_list = partial(add, type=lambda text: text.split(","), action="extend", default=[])
    add_list(
        "--good-quality",
        metavar="CODES",
        help="the codes of quality that mean good, separated by commas",
    )
    add_list(
        "--missing",
        metavar="VALUES",
        help="the numbers or words that stand for no value, such as --missing=-9999",
    )
    add(
        "--columns",
        metavar="NAME=TITLE,...",
        type=_titles,
        help="the titles of its columns, such as time=When,tag=Signal,value=Reading",
    )
    add(
        "--time-format",
        metavar="FORMAT",
        help="how it spells its dates, such as '%%d.%%m.%%Y %%H:%%M'",
    )
    add("--on-change", action="store_true", help="its values are logged only when they change")
    add("--pmu-angles", action="store_true", help="its angles are PMUs', against GPS time")


def _titles(text: str) -> dict[str, str]:
    pairs = [each.partition("=") for each in re.split(r",(?=\s*\w+=)", text)]
    if not all(title.strip() for _, _, title in pairs):
        raise argparse.ArgumentTypeError(f"must be like time=When,tag=Signal, not {text!r}")
    return {name.strip().lower(): title.strip() for name, _, title in pairs}


def grid_for(args: argparse.Namespace, source: str) -> Grid:
    """Load a grid, with no warning of unused measurements if its file is the readings too."""
    same_file = args.readings == source
    with filtering_log(lambda record: not (same_file and hasattr(record, "of_measurements"))):
        return load_grid(source)


@contextlib.contextmanager
def filtering_log(passes: Callable[[logging.LogRecord], bool]) -> Iterator[None]:
    log = logging.getLogger("edgebp")
    log.addFilter(passes)
    try:
        yield
    finally:
        log.removeFilter(passes)


def log_for(
    args: argparse.Namespace, grid: Grid, *, series: bool = False, progress: Progress | None = None
) -> ReadingLog:
    more: dict[str, Any] = {
        "series": series,
        "progress": progress,
        "lifetime_s": getattr(args, "lifetime", None),
    }
    readings = read_log(args.readings, grid, **more, **among(vars(args)))
    check_model(readings, args.model)
    return readings


def check_not_an_input(output: str, *inputs: str | None) -> None:
    for given in filter(None, inputs):
        with contextlib.suppress(OSError):
            if Path(output).samefile(given):
                raise InputError(f"{output}: this is an input, and would be overwritten")
