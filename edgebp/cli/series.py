"""`edgebp estimate --series`: an estimate for each time in a file of readings."""

import argparse
import contextlib
import functools
import json
import logging
import re
import sys
from collections.abc import Callable, Iterator
from dataclasses import fields
from pathlib import Path

import msgspec

from edgebp.analysis.series import Series, Step
from edgebp.analysis.violations import Violation
from edgebp.cli.case import save
from edgebp.cli.options import exit_status, filtering_log, fleet_settings, log_for
from edgebp.errors import InputError
from edgebp.formats import results
from edgebp.formats.readings import Progress
from edgebp.formats.wide import WideTable
from edgebp.formats.writers import JsonWriter, Writer, writing
from edgebp.grid.network import Grid
from edgebp.measurement.models import MODELS
from edgebp.monitor import series_text
from edgebp.monitor.series_plot import plotting
from edgebp.solver.limits import Limits

log = logging.getLogger("edgebp")

Taker = Callable[[Step], object]

SHEET_COLUMNS = 16_384
_OF_A_STEP = "time", "verdict", "observable_buses"
_TIMES = "start", "end", "worst_time"
_NOT_ASCII = re.compile(r"[^\x00-\x7f]+")


def run(args: argparse.Namespace, grid: Grid, limits: Limits) -> int:
    summary, listing = series_text.SeriesSummary(), not (args.json or args.output)
    wide = None if args.wide is None else WideTable(grid, MODELS[args.model], args.wide)
    if wide and args.output.lower().endswith(".xlsx") and len(wide.heading) + 3 > SHEET_COLUMNS:
        raise InputError(f"{args.output}: a sheet has {SHEET_COLUMNS:,} columns: choose fewer")
    with contextlib.ExitStack() as stack:
        takers: list[Taker] = [summary.add]
        if args.plot:
            buses = [grid.find_bus(bus) for bus in args.buses or ()]
            takers.append(stack.enter_context(plotting(Path(args.plot), grid, buses, args.model)))
        stack.enter_context(_each_warning_once())
        with progress_bar("reading") as progress:
            readings = log_for(args, grid, series=True, progress=progress)
        options = {"step_s": args.series or None, "lifetime_s": args.lifetime, "limits": limits}
        series = Series(grid, readings, **options, **fleet_settings(args))
        if args.output:
            writer = stack.enter_context(writing(Path(args.output)))
            write = functools.partial(_write_wide, wide) if wide else _write
            takers.append(functools.partial(write, writer))
        if args.json:
            takers.append(lambda step: print(_as_json(step)))
        if listing:
            takers.append(lambda step: print(series_text.line(step)))
        scrolling = (listing or args.json) and sys.stdout.isatty()  # which shows progress enough
        progress = None if scrolling else stack.enter_context(progress_bar("estimating"))
        for done, step in enumerate(series, 1):
            for take in takers:
                take(step)
            if progress:
                progress(done, len(series))
        if args.save_case:
            save(args.save_case, step.estimate, step.audit, step.label)
        if args.summary:
            _write_summary(Path(args.summary), series)
    if not args.json:
        print("\n" * listing + summary.describe(series))
    return exit_status(args, summary.worst_verdict, converged=not summary.unconverged)


def _as_json(step: Step) -> str:
    """Return the step in ASCII, with escapes, which survives any encoding of standard output."""
    text = msgspec.json.encode(step.to_json()).decode()
    if text.isascii():
        return text
    return _NOT_ASCII.sub(lambda found: json.dumps(found[0])[1:-1], text)


def _write(writer: Writer, step: Step) -> None:
    if isinstance(writer, JsonWriter):
        writer.write_objects([_as_json(step)])
    else:
        heading, rows = results.table(step.estimate.to_json(), step.audit.verdict, writer.text)
        time = writer.time(step.label)
        writer.write_rows(["time", *heading], ([time, *row] for row in rows))


def _write_wide(table: WideTable, writer: Writer, step: Step) -> None:
    first = writer.time(step.label), step.audit.verdict, step.observable
    row = [*first, *table.cells(step.estimate.to_json())]
    writer.write_rows([*_OF_A_STEP, *table.heading], [row])


def _write_summary(path: Path, series: Series) -> None:
    summary = series.summary()
    if left_out := summary["violation_count"] - len(summary["violations"]):
        log.warning("%s: the %s slightest violations are left out", path, f"{left_out:,}")
    with writing(path, several=False) as writer:
        if isinstance(writer, JsonWriter):
            writer.write_objects([json.dumps(summary)])
            return
        heading, rows = [each.name for each in fields(Violation)], summary["violations"]
        for row in rows:
            row["name"] = writer.text(row["name"] or "")
            row |= {key: writer.time(series.label(row[key])) for key in _TIMES}
        if energy := series.lost_energy:
            rows.append(
                {"kind": "lost_energy", "value": energy.mwh, "std": energy.std_mwh}
                | {
                    "basis": energy.basis,
                    "hours": energy.hours,
                    "unknown_hours": energy.unknown_hours,
                }
            )
        heading += "hours", "unknown_hours"
        writer.write_rows(heading, ([*map(row.get, heading)] for row in rows))


@contextlib.contextmanager
def progress_bar(what: str) -> Iterator[Progress | None]:
    """Yield a function that moves a progress bar, or None if standard error is no terminal."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich.console import Console
    from rich.progress import Progress as Bar

    with Bar(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(what, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def _each_warning_once() -> contextlib.AbstractContextManager[None]:
    said: set[str] = set()

    def is_new(record: logging.LogRecord) -> bool:
        before = len(said)
        said.add(record.getMessage())
        return len(said) > before

    return filtering_log(is_new)
