"""A running fleet on the screen: a live table on a terminal, and plain lines elsewhere."""

from __future__ import annotations

import contextlib
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, Protocol, TextIO

from edgebp.grid.network import Grid
from edgebp.monitor import tables, text
from edgebp.monitor.changes.alarms import AlarmChanges
from edgebp.monitor.snapshot import Observer, Snapshot
from edgebp.monitor.wording import STATES, Wording, bases, resting
from edgebp.protocol.wire.documents import Document
from edgebp.quality.limits import WATCHED, Limits, alarms

SUMMARY_S = 10.0
MOST_LINES_AT_ONCE = 20
MOST_ALARMS = 3  # of each kind, above the table

_COLOURS = {"good": "bold green", "settling": "bold yellow", "suspect": "bold red"}
_STYLES = {"readings": "green", "forecast": "cyan"}


class Draw(Protocol):
    """Shows a snapshot, the fleet's size and lines that need attention."""

    def __call__(
        self, snapshot: Snapshot, agents: int, notes: Sequence[str], wording: Wording
    ) -> None: ...


@contextlib.contextmanager
def progress(
    stream: TextIO,
    agents: int,
    speed: float = 1.0,
    *,
    grid: Grid | None = None,
    limits: Limits | None = None,
) -> Iterator[Observer]:
    wording = Wording(grid, limits)
    with screen(stream, SUMMARY_S * max(speed, 1.0)) as draw:
        yield lambda snapshot: draw(
            replace(snapshot, result=wording.take(snapshot.result)), agents, (), wording
        )


@contextlib.contextmanager
def screen(stream: TextIO, summary_s: float = SUMMARY_S) -> Iterator[Draw]:
    if not stream.isatty():
        yield _Lines(stream, summary_s)
        return

    from rich import box
    from rich.cells import cell_len
    from rich.console import Console, Group
    from rich.live import Live
    from rich.table import Table
    from rich.text import Text

    drawn = 0.0

    def table(columns: Sequence[tables.Column], styles: Sequence[str]) -> Table:
        columns = tables.fitted(columns, live.console.width, cell_len)
        made = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
        for title, _, _ in columns:
            made.add_column(title, justify="left" if title == "name" else "right", no_wrap=True)
        for row, style in enumerate(styles):  # as Text, since a plain string is read as markup
            made.add_row(*(Text(column.cells[row]) for column in columns), style=style)
        return made

    def draw(snapshot: Snapshot, agents: int, notes: Sequence[str], wording: Wording) -> None:
        nonlocal drawn
        if time.monotonic() - drawn < 0.1:
            return
        drawn, result = time.monotonic(), snapshot.result
        word, *reasons = text.verdict(result)
        raised = alarms(result)
        alarmed = {id(alarm.row) for alarm in raised}
        parts: list[Any] = [
            Text(_summary(snapshot, agents)),
            Text(word, _COLOURS[result["verdict"]]),
        ]
        parts += [Text(note, "yellow") for note in (*reasons, *notes)]
        for kind in WATCHED:
            worst = [alarm for alarm in raised if alarm.kind == kind][:MOST_ALARMS]
            parts += [Text(wording.alarm(alarm), "bold red") for alarm in worst]
        if positions := _positions(result):
            parts.append(Text("; ".join(positions), no_wrap=True, overflow="ellipsis"))
        used = len(live.console.render_lines(Group(*parts)))
        room = max(live.console.height - 5 - used, 1)
        share = max(room // 4, room - len(result["buses"]) - 3)
        if room > 8 and (loaded := tables.most_loaded(result["branches"])[:share]):
            styles = ["bold red" if id(entry) in alarmed else "" for entry in loaded]
            parts += [table(tables.branch_columns(loaded, wording.scale), styles), Text()]
            room -= len(loaded) + 3
        hidden = len(result["buses"]) - room
        buses = tables.most_urgent(result)[:room] if hidden > 0 else result["buses"]
        styles = [
            "bold red" if id(entry) in alarmed else _STYLES.get(entry.get("basis", ""), "dim")
            for entry in buses
        ]
        parts.append(table(tables.bus_columns(buses, snapshot.truth, wording.scale), styles))
        parts.append(Text(f"and {hidden} more buses" * (hidden > 0)))
        live.update(Group(*parts), refresh=True)

    with Live(console=Console(file=stream), auto_refresh=False, transient=True) as live:
        yield draw


def _summary(snapshot: Snapshot, agents: int) -> str:
    buses = snapshot.result["buses"]
    determined = sum(entry["observable"] for entry in buses)
    line = f"{snapshot.time_s:7.2f} s  {len(snapshot.online)} of {agents} agents online, "
    if (counts := bases(buses))["forecast"]:
        line += f"buses: {resting(counts)}"
    else:
        line += f"{determined} of {len(buses)} buses observable"
    known = [entry for entry in buses if entry["angle_deg"] is not None]
    if len(known) < len(buses):
        line += f", {len(buses) - len(known)} with no current estimate"
    if snapshot.truth and known:
        true = snapshot.truth.angles_deg
        worst = max(abs(entry["angle_deg"] - true[entry["bus"]]) for entry in known)
        line += f", largest error {worst:.2g} deg"
    for kind, count in Counter(alarm.kind for alarm in alarms(snapshot.result)).items():
        line += f", {count} {STATES[kind]}"
    return line


def _positions(result: Document) -> list[str]:
    taps = [
        f"{text.called(branch)} has tap {tap['position']}"
        + f" at bus {tap['bus']}" * (len(branch["taps"]) > 1)
        for branch in result["branches"]
        for tap in branch.get("taps", ())
    ]
    return taps + [
        f"{text.called(bus)} has {shunt['sections']} section{'s' * (shunt['sections'] != 1)} "
        f"of shunt {shunt['name'] or shunt['circuit']!r} in"
        for bus in result["buses"]
        for shunt in bus.get("shunts", ())
    ]


class _Lines:
    """The display for a stream that is no terminal: a line for each change of observability,
    verdict, alarm or position, and a summary now and then."""

    def __init__(self, stream: TextIO, summary_s: float) -> None:
        self._stream, self._summary_s = stream, summary_s
        self._notes: Sequence[str] = ()
        self._observable: set[int] = set()
        self._health = 0, True, False  # agents online; all buses estimated; some on forecasts
        self._next_summary_s = 0.0
        self._verdict = ""
        self._alarms = AlarmChanges()
        self._positions: set[str] = set()

    def __call__(
        self, snapshot: Snapshot, agents: int, notes: Sequence[str], wording: Wording
    ) -> None:
        buses, stamp = snapshot.result["buses"], f"{snapshot.time_s:7.2f} s  "
        known = [entry for entry in buses if entry["angle_deg"] is not None]
        turned = [e for e in known if e["observable"] != (e["bus"] in self._observable)]
        self._observable ^= {entry["bus"] for entry in turned}
        many = len(turned) > MOST_LINES_AT_ONCE
        lines = [] if many else [_turned(snapshot, entry) for entry in turned]
        health = len(snapshot.online), len(known) == len(buses), bases(buses)["forecast"] > 0
        if many or health != self._health or snapshot.time_s >= self._next_summary_s:
            self._health, self._next_summary_s = health, snapshot.time_s + self._summary_s
            lines.append(_summary(snapshot, agents))
        if snapshot.result["verdict"] != self._verdict:
            self._verdict = snapshot.result["verdict"]
            word, *reasons = text.verdict(snapshot.result)
            lines.append(stamp + " ".join([word + "." * bool(reasons), *reasons]))
        news = [note for note in notes if note not in self._notes]
        raised = self._alarms.since_last(snapshot.result, wording, snapshot.time_s)
        alarmed = [change.text for change in raised]
        for changes in alarmed, self._moves(snapshot.result):
            news += text.first_lines(changes, MOST_LINES_AT_ONCE)
        lines += [stamp + each for each in news]
        self._notes = notes
        if lines:
            print(*lines, sep="\n", file=self._stream, flush=True)

    def _moves(self, result: Document) -> list[str]:
        positions = _positions(result)
        moved = [line for line in positions if line not in self._positions]
        self._positions = set(positions)
        return moved


def _turned(snapshot: Snapshot, entry: dict[str, Any]) -> str:
    line = f"{snapshot.time_s:7.2f} s  {text.called(entry)} is "
    if not entry["observable"]:
        return line + "no longer observable"
    line += f"observable: {entry['angle_deg']:z.6f} deg, std {entry['std_deg']:.2g}"
    if snapshot.truth:
        line += f" (true {snapshot.truth.angles_deg[entry['bus']]:z.6f})"
    return line
