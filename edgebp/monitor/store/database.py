"""The SQLite file of a store: its tables, its version, and the size that it keeps within.

Each write is one transaction, so a kill or a power cut loses only the write in hand. The journal is
a rollback journal that stays on the disk. A write-ahead log could not be emptied on a full disk,
whereas this lets the store go on there by thinning, in the room that it already has.
"""

from __future__ import annotations

import contextlib
import json
import os
import sqlite3
import threading
import zlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import numpy as np

from edgebp.errors import EdgebpError, InputError
from edgebp.formats.grids import native
from edgebp.formats.outputs import check_name, check_writable
from edgebp.grid.network import Grid
from edgebp.monitor.store import packing
from edgebp.monitor.store.thinning import least_missed
from edgebp.protocol.wire.documents import Document

VERSION = 1
APPLICATION_ID = int.from_bytes(b"edgb")
SUFFIXES = ".db", ".sqlite", ".sqlite3"
USUAL_BYTES, LEAST_BYTES, MEMORY_BYTES = 10**9, 10**6, 64 * 2**20

PAGE_BYTES = 1024  # small, so that a dropped moment frees whole pages
FILE_SHARE = 0.9  # of the size, which leaves the rest to the journal
EVENTS_SHARE = 0.25  # of the size, beyond which the oldest events go
THINNED_SHARE = 0.02  # of the moments, each time that the store is full
FEWEST_MOMENTS = 8  # that a size must have room for
MOST_AT_ONCE = 200  # rows dropped in one transaction, which bounds the journal

_SCHEMA = f"""
PRAGMA page_size = {PAGE_BYTES};
BEGIN;
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {VERSION};
CREATE TABLE about (key TEXT PRIMARY KEY, value);
CREATE TABLE layouts (id INTEGER PRIMARY KEY AUTOINCREMENT, data BLOB NOT NULL);
CREATE TABLE moments (
    id INTEGER PRIMARY KEY AUTOINCREMENT, time REAL NOT NULL, run INTEGER NOT NULL,
    layout INTEGER NOT NULL, rank INTEGER NOT NULL, verdict TEXT NOT NULL
);
CREATE INDEX moments_by_time ON moments (time);
CREATE TABLE parts (id INTEGER PRIMARY KEY, data BLOB NOT NULL);
CREATE TABLE events (
    number INTEGER PRIMARY KEY, time REAL NOT NULL, event TEXT NOT NULL, json TEXT NOT NULL
);
INSERT INTO about VALUES ('identity', lower(hex(randomblob(8))));
COMMIT;
"""
_MOMENTS = "SELECT id, time, run, layout, rank, verdict FROM moments"


class Moment(NamedTuple):
    """A stored state, without its contents."""

    id: int
    time: float
    run: int  # the same for moments between which nothing went unrecorded
    layout: int
    rank: int  # 0, or 1 with an event, or 2 with a grave one
    verdict: str


class NewMoment(NamedTuple):
    """A state to store. Its `layout` has the fields that seldom change, and is stored once."""

    time: float
    run: int
    rank: int
    layout: Document
    state: Document


class Store:
    """An open store, in memory if it has no path. Any thread may use it."""

    def __init__(self, path: Path | None = None, *, writing: bool = True) -> None:
        self.path, self.size = path, MEMORY_BYTES
        self.disk_full = False  # whether it last had to thin short of its size
        self._lock, self._open = threading.RLock(), contextlib.ExitStack()
        self._layout: tuple[Document, int] | None = None  # the last one written, and its id
        try:
            with self._using("open", InputError):
                self._db = self._connect(writing)
                self._check(writing)
            if writing:
                self.resize(self.about("size") or (USUAL_BYTES if path else MEMORY_BYTES))
        except BaseException:
            self.close()
            raise

    def _connect(self, writing: bool) -> sqlite3.Connection:
        name = ":memory:"
        if path := self.path:
            if writing:
                check_name(path, SUFFIXES)
                check_writable(path)
                if path.exists() and not path.is_file():
                    raise InputError(f"{path}: a store must be a plain file")
                self._open.enter_context(_only_writer(path))
            elif not path.is_file():
                raise InputError(f"{path}: no such file")
            # A reader too may have to undo the write that a kill has interrupted.
            name = f"{path.absolute().as_uri()}?mode={'rwc' if writing else 'rw'}"
        db = sqlite3.connect(name, isolation_level=None, check_same_thread=False, uri=True)
        return self._open.enter_context(contextlib.closing(db))

    def _check(self, writing: bool) -> None:
        """Make the tables in an empty file, and refuse any other file that is not a store."""
        application = None
        try:
            application = self._value("PRAGMA application_id")
        except sqlite3.DatabaseError as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_NOTADB:
                raise
        if writing and application == 0 and not self._value("PRAGMA page_count"):
            self._db.executescript(_SCHEMA)
        elif application != APPLICATION_ID:
            raise InputError(f"{self.path}: this is not a store of edgebp's")
        if (version := self._value("PRAGMA user_version")) != VERSION:
            raise InputError(f"{self.path}: this store's version is {version}: upgrade edgebp")
        if writing and self.path:
            self._db.executescript("PRAGMA journal_mode = PERSIST; PRAGMA secure_delete = OFF")
            self._open.callback(self._drop_journal)

    def _drop_journal(self) -> None:
        with contextlib.suppress(sqlite3.Error):
            self._db.execute("PRAGMA journal_mode = DELETE")

    def close(self) -> None:
        with self._lock:
            self._open.close()

    @contextlib.contextmanager
    def _using(self, verb: str, kind: type[EdgebpError] = EdgebpError) -> Iterator[None]:
        try:
            with self._lock:
                yield
        except (sqlite3.Error, zlib.error, msgspec.DecodeError) as error:
            raise kind(f"{self.path or 'memory'}: cannot {verb} the store: {error}") from None

    def _value(self, query: str, *arguments: object) -> Any:
        rows = self._db.execute(query, arguments).fetchall()
        return rows[0][0] if rows else None

    def _rows(self, query: str, *arguments: object) -> list[Any]:
        with self._using("read"):
            return self._db.execute(query, arguments).fetchall()

    # Writing.

    def resize(self, size: int) -> None:
        """Keep within that many bytes from now on, and thin at once if there are more."""
        with self._using("resize"):
            self.size, self._pages = size, int(FILE_SHARE * size / PAGE_BYTES)
            self._db.execute(f"PRAGMA journal_size_limit = {size - self._pages * PAGE_BYTES}")
            if self._value("PRAGMA page_count") > self._pages:
                while self._used_pages() > self._pages and self._thin():
                    pass
                self._db.execute("VACUUM")
            self._db.execute(f"PRAGMA max_page_count = {self._pages}")

    def _used_pages(self) -> int:
        return int(self._value("PRAGMA page_count") - self._value("PRAGMA freelist_count"))

    def write(
        self, moments: Sequence[NewMoment], events: Sequence[Document], about: dict[str, Any]
    ) -> None:
        """Add these in one transaction, and thin the old if there is no room for them."""
        parts = [list(packing.split(moment.state)) for moment in moments]
        sizes = [sum(len(data) for _, data in each) for each in parts]
        if FEWEST_MOMENTS * max(sizes, default=0) > self.size:
            needed = f"{FEWEST_MOMENTS * max(sizes) / 1e6:,.1f} MB"
            raise EdgebpError(f"{self.path or 'memory'}: a store of this grid needs over {needed}")
        while sum(sizes) > 2 * self.size / FEWEST_MOMENTS:  # They must not crowd out all others.
            moments, parts, sizes = moments[1:], parts[1:], sizes[1:]

        def insert() -> None:
            layout = self._layout
            for moment, its_parts in zip(moments, parts, strict=True):
                if not layout or layout[0] != moment.layout:
                    layout = moment.layout, self._insert_layout(moment.layout)
                self._insert_moment(moment, layout[1], its_parts)
            rows = ((e["number"], time_of(e), e["event"], json.dumps(e)) for e in events)
            self._db.executemany("INSERT INTO events VALUES (?, ?, ?, ?)", rows)
            notes = (about | {"size": self.size}).items()
            self._db.executemany("INSERT OR REPLACE INTO about VALUES (?, ?)", notes)
            self._db.execute("COMMIT")
            self._layout = layout

        with self._using("write"):
            before, needed_pages = self._value("PRAGMA page_count"), sum(sizes) // PAGE_BYTES
            while not self._fits(insert):
                room = self._pages - self._used_pages()
                # Thinning gains nothing if it is the journal that the disk has no room for.
                self.disk_full = room > 2 * needed_pages + self._pages // 10
                hopeless = self._value("PRAGMA freelist_count") > 4 * needed_pages + before // 10
                if hopeless or not self._thin():
                    raise sqlite3.OperationalError("the disk is full")
            self.disk_full &= self._value("PRAGMA page_count") <= before

    def _insert_layout(self, layout: Document) -> int:
        row = self._db.execute("INSERT INTO layouts (data) VALUES (?)", [packing.packed(layout)])
        assert row.lastrowid
        return row.lastrowid

    def _insert_moment(self, new: NewMoment, layout: int, parts: list[tuple[int, bytes]]) -> None:
        values = new.time, new.run, layout, new.rank, new.state["verdict"]
        moment = self._db.execute("INSERT INTO moments VALUES (NULL, ?, ?, ?, ?, ?)", values)
        assert moment.lastrowid
        rows = [(moment.lastrowid * packing.PARTS + number, data) for number, data in parts]
        self._db.executemany("INSERT INTO parts VALUES (?, ?)", rows)

    def _fits(self, work: Callable[[], object]) -> bool:
        """Do some work as one transaction. Returns False if there is no room for it."""
        try:
            self._db.execute("BEGIN IMMEDIATE")
            work()
            if self._db.in_transaction:
                self._db.execute("COMMIT")
        except sqlite3.Error as error:
            if getattr(error, "sqlite_errorcode", None) != sqlite3.SQLITE_FULL:
                raise
            return False
        finally:
            if self._db.in_transaction:
                self._db.execute("ROLLBACK")
        return True

    def _thin(self) -> bool:
        """Drop some of the old. Returns whether there was any that could be dropped."""
        count, size = self._db.execute(
            "SELECT count(*), total(length(json)) FROM events"
        ).fetchone()
        if size > EVENTS_SHARE * self.size:
            oldest = "SELECT number FROM events ORDER BY number LIMIT ?"
            numbers = self._db.execute(oldest, [1 + int(2 * THINNED_SHARE * count)]).fetchall()
            return self._drop([n for (n,) in numbers], "DELETE FROM events WHERE number = ?1")
        found = self._db.execute("SELECT id, time, rank, run FROM moments ORDER BY time, id")
        if not (rows := found.fetchall()):
            return False
        ids, times, ranks, runs = np.array(rows).T
        chosen = least_missed(times, ranks, runs, 1 + int(THINNED_SHARE * len(ids)))
        parts = packing.PARTS
        dropped = self._drop(
            sorted(int(ids[position]) for position in chosen),
            "DELETE FROM moments WHERE id = ?1",
            f"DELETE FROM parts WHERE id >= ?1 * {parts} AND id < (?1 + 1) * {parts}",
        )
        used = "SELECT layout FROM moments UNION SELECT max(id) FROM layouts"
        unused = self._db.execute(f"SELECT id FROM layouts WHERE id NOT IN ({used})").fetchall()
        self._drop([n for (n,) in unused], "DELETE FROM layouts WHERE id = ?1")
        return dropped

    def _drop(self, ids: list[int], *statements: str) -> bool:
        """Run the statements for each id, in batches whose journal a full disk has room for."""
        at_once, left = MOST_AT_ONCE, [(each,) for each in ids]

        def drop_first() -> None:
            for statement in statements:
                self._db.executemany(statement, left[:at_once])

        while left and at_once:
            if self._fits(drop_first):
                del left[:at_once]
            else:
                at_once //= 2
        return len(left) < len(ids)

    # Reading.

    def about(self, key: str) -> Any:
        return next(
            (row[0] for row in self._rows("SELECT value FROM about WHERE key = ?", key)), None
        )

    def before(self, time: float, *, or_at: bool = True) -> Moment | None:
        """Return the last moment up to that time."""
        order = "ORDER BY time DESC, id DESC LIMIT 1"
        rows = self._rows(f"{_MOMENTS} WHERE time {'<=' if or_at else '<'} ? {order}", time)
        return Moment(*rows[0]) if rows else None

    def after(self, time: float) -> Moment | None:
        """Return the first moment that is later than that time."""
        rows = self._rows(f"{_MOMENTS} WHERE time > ? ORDER BY time, id LIMIT 1", time)
        return Moment(*rows[0]) if rows else None

    def newest(self) -> Moment | None:
        """Return the moment that was written last, whatever the clock has done."""
        rows = self._rows(f"{_MOMENTS} ORDER BY id DESC LIMIT 1")
        return Moment(*rows[0]) if rows else None

    def between(self, start: float, end: float, step_s: float | None = None) -> list[Moment]:
        """Return the moments from one time to another, or in each step one of the highest rank."""
        query, step = f"{_MOMENTS} WHERE time BETWEEN ? AND ?", [step_s] if step_s else []
        if step:
            query = query.replace("rank", "max(rank)") + " GROUP BY CAST(time / ? AS INTEGER), run"
        return [Moment(*row) for row in self._rows(f"{query} ORDER BY time, id", start, end, *step)]

    def layout(self, number: int) -> Document:
        with self._using("read"):
            data = self._value("SELECT data FROM layouts WHERE id = ?", number)
            return packing.unpacked(data) if data else {}

    def grid(self, layout: int) -> Grid | None:
        """Return the grid of a layout, unless the watcher had none."""
        if not (text := self.layout(layout).get("grid_file")):
            return None
        return native.read_grid_file(native.parse_json(text, str(self.path)), str(self.path)).grid

    def state(self, moment: Moment) -> Document | None:
        """Return a moment's state without its layout, unless it has been thinned out meanwhile."""
        first = moment.id * packing.PARTS
        query = "SELECT id - ?1, data FROM parts WHERE id >= ?1 AND id < ?1 + ?2 ORDER BY id"
        with self._using("read"):
            parts = self._rows(query, first, packing.PARTS)
            return packing.joined(parts) if parts else None

    def row(self, moment: Moment, table: str, position: int) -> Document | None:
        """Return one row of a moment's table, if it has that table."""
        part = moment.id * packing.PARTS + packing.part_of(table, position)
        with self._using("read"):
            data = self._value("SELECT data FROM parts WHERE id = ?", part)
            return packing.row_in(data, position) if data else None

    def events_before(
        self, number: float, count: int, until: float = float("inf"), but: str = ""
    ) -> list[Document]:
        """Return the last events before that number and up to that time, `but` those of a kind."""
        where = "number < ? AND time <= ? AND event != ? ORDER BY number DESC LIMIT ?"
        rows = self._rows(f"SELECT json FROM events WHERE {where}", number, until, but, count)
        return [json.loads(text) for (text,) in reversed(rows)]

    def events_between(self, start: float, end: float) -> Iterator[Document]:
        """Yield the events from one time to another. Short reads keep no writer waiting."""
        number, where = 0, "number > ? AND time BETWEEN ? AND ? ORDER BY number LIMIT 1000"
        while rows := self._rows(
            f"SELECT number, json FROM events WHERE {where}", number, start, end
        ):
            yield from (json.loads(text) for _, text in rows)
            number = rows[-1][0]


def time_of(document: Document) -> float:
    """Return the time of a state or an event: its data's own, in a replay."""
    return float(document.get("data_time") or document["time"])


@contextlib.contextmanager
def _only_writer(path: Path) -> Iterator[None]:
    """Refuse a store that another process writes, by a lock that a killed process lets go of."""
    beside = Path(f"{os.path.realpath(path)}-lock")
    with contextlib.closing(sqlite3.connect(beside, 0, check_same_thread=False)) as lock:
        try:
            lock.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
        except sqlite3.OperationalError:
            raise InputError(f"{path}: another process is writing this store") from None
        yield
    with contextlib.suppress(OSError):
        beside.unlink()
