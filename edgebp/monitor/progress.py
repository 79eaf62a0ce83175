"""A running fleet on the screen: a live table on a terminal, and plain lines elsewhere."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TextIO

from edgebp.monitor import tables, text
from edgebp.monitor.snapshot import Observer, Snapshot
from edgebp.protocol.wire.documents import Document
from edgebp.protocol.wire.estimate import observable

SUMMARY_S = 10.0
MOST_LINES_AT_ONCE = 20
MOST_OVERLOADS = 4  # above the table

_COLOURS = {"good": "bold green", "settling": "bold yellow", "suspect": "bold red"}


@contextlib.contextmanager
def progress(stream: TextIO, agents: int, speed: float = 1.0) -> Iterator[Observer]:
    with screen(stream, SUMMARY_S * max(speed, 1.0)) as draw:
        yield lambda snapshot: draw(snapshot, agents, ())


@contextlib.contextmanager
def screen(
    stream: TextIO, summary_s: float = SUMMARY_S
) -> Iterator[Callable[[Snapshot, int, Sequence[str]], None]]:
    """Give a function that shows a snapshot, the fleet's size and lines that need attention."""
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

    def draw(snapshot: Snapshot, agents: int, notes: Sequence[str]) -> None:
        nonlocal drawn
        if time.monotonic() - drawn < 0.1:
            return
        drawn, result = time.monotonic(), snapshot.result
        word, *reasons = text.verdict(result)
        over = text.overloaded(result)
        parts: list[Any] = [
            Text(_summary(snapshot, agents)),
            Text(word, _COLOURS[result["verdict"]]),
        ]
        parts += [Text(note, "yellow") for note in (*reasons, *notes)]
        parts += [Text(text.overload(entry), "bold red") for entry in over[:MOST_OVERLOADS]]
        if positions := _positions(result):
            parts.append(Text("; ".join(positions), no_wrap=True, overflow="ellipsis"))
        used = len(live.console.render_lines(Group(*parts)))
        room = max(live.console.height - 5 - used, 1)
        share = max(room // 4, room - len(result["buses"]) - 3)
        if room > 8 and (loaded := tables.most_loaded(result["branches"])[:share]):
            styles = ["bold red" if entry in over[:share] else "" for entry in loaded]
            parts += [table(tables.branch_columns(loaded), styles), Text()]
            room -= len(loaded) + 3
        hidden = len(result["buses"]) - room
        buses = tables.most_urgent(result)[:room] if hidden > 0 else result["buses"]
        styles = ["green" if entry["observable"] else "dim" for entry in buses]
        parts.append(table(tables.bus_columns(buses, snapshot.truth), styles))
        parts.append(Text(f"and {hidden} more buses" * (hidden > 0)))
        live.update(Group(*parts), refresh=True)

    with Live(console=Console(file=stream), auto_refresh=False, transient=True) as live:
        yield draw


def _summary(snapshot: Snapshot, agents: int) -> str:
    buses = snapshot.result["buses"]
    determined = sum(entry["observable"] for entry in buses)
    line = f"{snapshot.time_s:7.2f} s  {len(snapshot.online)} of {agents} agents online, "
    line += f"{determined} of {len(buses)} buses observable"
    known = [entry for entry in buses if entry["angle_deg"] is not None]
    if len(known) < len(buses):
        line += f", {len(buses) - len(known)} with no current estimate"
    if snapshot.truth and known:
        true = snapshot.truth.angles_deg
        worst = max(abs(entry["angle_deg"] - true[entry["bus"]]) for entry in known)
        line += f", largest error {worst:.2g} deg"
    if over := text.overloaded(snapshot.result):
        line += f", {len(over)} overloaded"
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
    verdict, overload or position, and a summary now and then."""

    def __init__(self, stream: TextIO, summary_s: float) -> None:
        self._stream, self._summary_s = stream, summary_s
        self._notes: Sequence[str] = ()
        self._observable: set[int] = set()
        self._health = 0, True  # agents online, and whether every bus has an estimate
        self._next_summary_s = 0.0
        self._verdict = ""
        self._overloaded: set[str] = set()
        self._positions: set[str] = set()

    def __call__(self, snapshot: Snapshot, agents: int, notes: Sequence[str]) -> None:
        buses, stamp = snapshot.result["buses"], f"{snapshot.time_s:7.2f} s  "
        known = [entry for entry in buses if entry["angle_deg"] is not None]
        turned = [e for e in known if e["observable"] != (e["bus"] in self._observable)]
        self._observable ^= {entry["bus"] for entry in turned}
        many = len(turned) > MOST_LINES_AT_ONCE
        lines = [] if many else [_turned(snapshot, entry) for entry in turned]
        health = len(snapshot.online), len(known) == len(buses)
        if many or health != self._health or snapshot.time_s >= self._next_summary_s:
            self._health, self._next_summary_s = health, snapshot.time_s + self._summary_s
            lines.append(_summary(snapshot, agents))
        if snapshot.result["verdict"] != self._verdict:
            self._verdict = snapshot.result["verdict"]
            word, *reasons = text.verdict(snapshot.result)
            lines.append(stamp + " ".join([word + "." * bool(reasons), *reasons]))
        news = [note for note in notes if note not in self._notes]
        for changes in self._overloads(snapshot.result), self._moves(snapshot.result):
            news += text.first_lines(changes, MOST_LINES_AT_ONCE)
        lines += [stamp + each for each in news]
        self._notes = notes
        if lines:
            print(*lines, sep="\n", file=self._stream, flush=True)

    def _overloads(self, result: Document) -> list[str]:
        """Return a line for each overload that has begun, ended or ceased to be observable."""
        over = {text.numbered(entry): entry for entry in text.overloaded(result)}
        lines = [text.overload(entry) for at, entry in over.items() if at not in self._overloaded]
        if gone := self._overloaded - over.keys():
            lines += [
                f"{text.called(entry)} is no longer overloaded"
                if observable(entry, "loading_percent")
                else f"{text.called(entry)} was overloaded, and its loading is now unknown"
                for entry in result["branches"]
                if text.numbered(entry) in gone
            ]
        self._overloaded = set(over)
        return lines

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
