"""The document on an agent's `estimate` topic."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Required, TypedDict

import msgspec
from msgspec import UNSET, UnsetType

from edgebp.measurement.kinds import estimated
from edgebp.protocol.wire import codec
from edgebp.protocol.wire.typed import Number, Typed, Whole, decode
from edgebp.quality.verdict import Verdict
from edgebp.solver.basis import Basis, basis_key
from edgebp.solver.basis import basis as basis
from edgebp.solver.basis import observable as observable
from edgebp.solver.estimate import AC_BRANCH_KEYS, AC_BUS_KEYS, BRANCH_KEYS, TAP_KEYS


def _row(name: str, at_branch: bool, *more: str) -> Any:
    """Return the TypedDict of a bus's or a branch's row, with columns for each estimated kind."""
    place = ("bus", "to_bus", "circuit") if at_branch else ("bus",)
    columns: dict[str, Any] = dict.fromkeys(place, Required[Whole])
    columns["name"] = str | None
    columns |= dict.fromkeys(more, Number | None)
    columns |= dict.fromkeys(["stand_in", *["presumed_open"] * at_branch], bool)
    columns |= dict.fromkeys(["energised_from"] * at_branch, Whole)
    for position, std in TAP_KEYS * at_branch:
        columns |= {position: int, std: Number}
    for kind, keys in estimated():
        if kind.at_branch == at_branch:
            columns |= {keys.value: Number | None, keys.std: Number | None, keys.observable: bool}
            columns[basis_key(kind.name, ac=True)] = Basis
    return TypedDict(name, columns, total=False)  # type: ignore[operator]


if TYPE_CHECKING:
    BusRow = dict[str, Any]
    BranchRow = dict[str, Any]
else:
    BusRow = _row("BusRow", False, "loopy_std_deg", *AC_BUS_KEYS)
    BranchRow = _row("BranchRow", True, *BRANCH_KEYS, *AC_BRANCH_KEYS)


class ReadingRow(Typed, frozen=True):
    kind: str
    bus: Whole
    to_bus: Whole | None = None
    circuit: Whole | None = None
    meter: str | None = None
    row: int | None = None
    value: Number | None = None
    std: Number | None = None
    residual: Number | None = None
    normalized_residual: Number | None = None
    testable: bool = False
    rejected: bool = False
    unconfirmed: bool = False
    age_s: Number | None = None

    @property
    def key(self) -> object:
        return self.kind, self.bus, self.to_bus, self.circuit, self.meter


class ChiSquare(Typed, frozen=True):
    value: Number
    degrees_of_freedom: Whole
    p: Number
    passed: bool


class CauseRow(Typed, frozen=True):
    """One of an estimate's reasons, for a program to read."""

    cause: str
    places: tuple[Whole | str, ...] = ()


class LoopyProgress(Typed, frozen=True):
    state: str
    rounds: Whole


class ReplayData(Typed, frozen=True, omit_defaults=True):
    """The data that a monitor needs beside `readings` to work out the agent's messages again."""

    share: Whole  # its own area's part of the state that its messages are tagged with
    point: tuple[Number, ...] = ()  # where each cluster is linearised, in AC
    cap: Number | None = None  # on the pseudo-measurements' standard deviations
    flows: tuple[Number, ...] = ()  # from which its branches' errors are expected, in DC
    # Each one's kind, bus, group, value and std.
    forecast: tuple[tuple[str, Whole, str, Number, Number], ...] = ()
    in_use: bool = False  # under a resolution: `readings` are those behind this very estimate


class EstimateDocument(Typed, frozen=True, kw_only=True):
    """An agent's published estimate. With the defaults, it says that the agent has none to give."""

    agent: str = ""
    boot: Whole
    beat: Whole
    time: Number | None = None
    valid_for_s: Number | None = None
    current: bool = False
    verdict: Verdict | None = None
    reasons: tuple[str, ...] = ()
    causes: tuple[CauseRow, ...] | UnsetType = UNSET  # one for each reason
    digest: str | None = None
    missing: tuple[str, ...] = ()
    stale: tuple[str, ...] = ()
    oldest_reading_s: Number | None = None
    buses: tuple[BusRow, ...] = ()
    branches: tuple[BranchRow, ...] = ()
    audited: bool = False
    bad_data: tuple[ReadingRow, ...] = ()
    chi_square: ChiSquare | None = None
    readings: tuple[ReadingRow, ...] = ()
    stuck: tuple[ReadingRow, ...] | UnsetType = UNSET  # the meters whose repeats are left out
    working: ReplayData | None = None
    brief: bool | UnsetType = UNSET  # only if it leaves LEFT_OUT_OF_BRIEF to the next repeat
    converged: bool | UnsetType = UNSET  # these two only in AC, or with a model error
    step: Number | UnsetType | None = UNSET
    loopy: LoopyProgress | UnsetType = UNSET
    error: str | UnsetType = UNSET


LEFT_OUT_OF_BRIEF = "chi_square", "readings", "working"

_DECODER = msgspec.json.Decoder(EstimateDocument)


def read_estimate(payload: bytes) -> EstimateDocument:
    return decode(_DECODER, payload, codec.MAX_BYTES)
