"""A running fleet on the screen: a live table on a terminal, and plain lines elsewhere."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TextIO

from edgebp.monitor import text
from edgebp.monitor.snapshot import Observer, Snapshot

SUMMARY_S = 10.0
MOST_LINES_AT_ONCE = 20

_COLOURS = {"good": "bold green", "settling": "bold yellow", "suspect": "bold red"}


@contextlib.contextmanager
def progress(stream: TextIO, agents: int) -> Iterator[Observer]:
    with screen(stream) as draw:
        yield lambda snapshot: draw(snapshot, agents, ())


@contextlib.contextmanager
def screen(stream: TextIO) -> Iterator[Callable[[Snapshot, int, Sequence[str]], None]]:
    """Gives a way to show a snapshot, with the size of the fleet and lines that need attention."""
    if not stream.isatty():
        yield _Lines(stream)
        return

    from rich import box
    from rich.console import Console, Group
    from rich.live import Live
    from rich.table import Table
    from rich.text import Text

    drawn = 0.0

    def draw(snapshot: Snapshot, agents: int, notes: Sequence[str]) -> None:
        nonlocal drawn
        if time.monotonic() - drawn < 0.1:
            return
        drawn = time.monotonic()
        heading, *rows = text.bus_rows(snapshot.result, snapshot.truth)
        word, *reasons = text.verdict(snapshot.result)
        room = max(live.console.height - 7 - len(reasons) - len(notes), 1)
        table = Table(box=box.SIMPLE_HEAD, show_edge=False)
        for title in heading:
            table.add_column(title, justify="right", min_width=len(title))
        for row, entry in zip(rows[:room], snapshot.result["buses"], strict=False):
            table.add_row(*row, style="green" if entry["observable"] else "dim")
        more = f"and {len(rows) - room} more buses" if len(rows) > room else ""
        above = [Text(_summary(snapshot, agents)), Text(word, _COLOURS[snapshot.result["verdict"]])]
        above += [Text(note, "yellow") for note in (*reasons, *notes)]
        live.update(Group(*above, table, Text(more)), refresh=True)

    with Live(console=Console(file=stream), auto_refresh=False, transient=True) as live:
        yield draw


def _summary(snapshot: Snapshot, agents: int) -> str:
    buses = snapshot.result["buses"]
    observable = sum(entry["observable"] for entry in buses)
    line = f"{snapshot.time_s:7.2f} s  {len(snapshot.online)} of {agents} agents online, "
    line += f"{observable} of {len(buses)} buses observable"
    known = [entry for entry in buses if entry["angle_deg"] is not None]
    if len(known) < len(buses):
        line += f", {len(buses) - len(known)} with no current estimate"
    if snapshot.truth and known:
        true = snapshot.truth.angles_deg
        worst = max(abs(entry["angle_deg"] - true[entry["bus"]]) for entry in known)
        line += f", largest error {worst:.2g} deg"
    return line


class _Lines:
    """A line for each bus that turns observable or ceases to be, for each new verdict, and a
    summary now and then."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self._notes: Sequence[str] = ()
        self._observable: set[int] = set()
        self._health = 0, True  # agents online, and whether every bus has an estimate
        self._next_summary_s = 0.0
        self._verdict = ""

    def __call__(self, snapshot: Snapshot, agents: int, notes: Sequence[str]) -> None:
        turned = [
            entry
            for entry in snapshot.result["buses"]
            if entry["angle_deg"] is not None
            and entry["observable"] != (entry["bus"] in self._observable)
        ]
        self._observable ^= {entry["bus"] for entry in turned}
        many = len(turned) > MOST_LINES_AT_ONCE
        lines = [] if many else [_turned(snapshot, entry) for entry in turned]
        whole = all(entry["angle_deg"] is not None for entry in snapshot.result["buses"])
        health = len(snapshot.online), whole
        if many or health != self._health or snapshot.time_s >= self._next_summary_s:
            self._health, self._next_summary_s = health, snapshot.time_s + SUMMARY_S
            lines.append(_summary(snapshot, agents))
        if snapshot.result["verdict"] != self._verdict:
            self._verdict = snapshot.result["verdict"]
            word, *reasons = text.verdict(snapshot.result)
            lines.append(
                f"{snapshot.time_s:7.2f} s  " + " ".join([word + "." * bool(reasons), *reasons])
            )
        lines += [f"{snapshot.time_s:7.2f} s  {note}" for note in notes if note not in self._notes]
        self._notes = notes
        if lines:
            print(*lines, sep="\n", file=self._stream, flush=True)


def _turned(snapshot: Snapshot, entry: dict[str, Any]) -> str:
    line = f"{snapshot.time_s:7.2f} s  bus {entry['bus']} is "
    if not entry["observable"]:
        return line + "no longer observable"
    line += f"observable: {entry['angle_deg']:z.6f} deg, std {entry['std_deg']:.2g}"
    if snapshot.truth:
        line += f" (true {snapshot.truth.angles_deg[entry['bus']]:z.6f})"
    return line
