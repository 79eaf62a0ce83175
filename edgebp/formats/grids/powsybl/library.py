"""Calls on pypowsybl, which takes seconds to import and so is imported only here."""

from __future__ import annotations

import logging
import re
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

from edgebp.formats.grids.importers import pass_on

INSTALL = 'in the clone, run pip install ".[cgmes]"'

Element = dict[str, Any]

# These are about the computer or about labels, and come with nearly every file.
_NOT_OF_THE_GRID = re.compile(
    r"extra dependencies|Location of boundaries|Data extension is empty|Country enum"
    r"|both Ratio and Phase Tap Changer"
)


class NotInstalled(Exception):
    pass


class Refused(Exception):
    """An importer's refusal to read a file, with the importer's own message."""


class ImportedNetwork:
    """A network that pypowsybl has loaded, as tables in kV, ohms, siemens and MW."""

    def __init__(self, path: Path, options: Mapping[str, str] | None = None) -> None:
        self._messages: list[str] = []
        self._tables: dict[str, list[Element]] = {}
        with self._listening():
            try:
                import pypowsybl
            except ImportError:
                raise NotInstalled from None
            try:
                self._network = pypowsybl.network.load(path, dict(options or {}))
            except pypowsybl.PyPowsyblError as error:
                cause = " ".join(str(error).replace(str(path), "the file").split())
                raise Refused(f"{cause:.400}") from None

    def rows(self, table: str, **options: Any) -> list[Element]:
        if table not in self._tables:
            with self._listening(), warnings.catch_warnings():
                warnings.simplefilter("ignore", DeprecationWarning)  # of columns, used or not
                read = getattr(self._network, f"get_{table}")
                self._tables[table] = _rows(read(all_attributes=True, **options))
        return self._tables[table]

    def extension(self, name: str) -> list[Element]:
        return _rows(self._network.get_extensions(name))

    def internal_connections(self, level: str) -> list[Element]:
        return _rows(self._network.get_node_breaker_topology(level).internal_connections)

    def warn(self, source: str) -> None:
        said = (message for message in self._messages if not _NOT_OF_THE_GRID.search(message))
        pass_on(source, "pypowsybl", said)

    @contextmanager
    def _listening(self) -> Iterator[None]:
        logger, listener = logging.getLogger("powsybl"), BufferingHandler(sys.maxsize)
        level, propagate = logger.level, logger.propagate
        logger.setLevel(logging.WARNING)
        logger.propagate = False
        logger.addHandler(listener)
        try:
            yield
        finally:
            self._messages += (record.getMessage() for record in listener.buffer)
            logger.removeHandler(listener)
            logger.setLevel(level)
            logger.propagate = propagate


def _rows(frame: Any) -> list[Element]:
    return list(frame.reset_index().to_dict("records"))
