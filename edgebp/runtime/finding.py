"""One line of `edgebp agent --check`."""

from enum import Enum
from typing import NamedTuple


class Verdict(Enum):
    OK = "ok"
    NOTE = "note"  # worth knowing, but the agent will run
    FAIL = "FAIL"


class Finding(NamedTuple):
    verdict: Verdict
    text: str
