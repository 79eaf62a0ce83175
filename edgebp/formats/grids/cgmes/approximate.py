"""Reads CGMES with powerio, which is exact for plain equipment and approximate for the rest.

Fleets have been provisioned with these figures, so they must come out the same to the last bit.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from edgebp.formats.grids.importers import powerio_cause
from edgebp.formats.grids.powsybl.library import NotInstalled, Refused
from edgebp.formats.grids.topology.wiring import (
    Attachment,
    FiledBus,
    Generator,
    Switch,
    Terminal,
    TwoPort,
    Wiring,
)
from edgebp.grid.build import ISOLATED, PQ, PV, REFERENCE

Element = dict[str, Any]

_BUS_TYPES = {"PQ": PQ, "PV": PV, "REF": REFERENCE, "ISOLATED": ISOLATED}

# powerio reports all that it could not write back, hundreds of lines for a small model. These are
# about headers, labels, limits and controls.
_NOT_OF_THE_FLOWS = re.compile(
    r"""TOPOLOGY_CALCULATED | presentation/dynamics | state\ no\ electrical\ value | FullModel
    | the\ mRID\ of\ an\ object\ subordinate | represented\ by\ the\ topology | BaseFrequency
    | at\ boundary\ nodes\ mapped | is\ contained\ by | modelingAuthoritySet | OperationalLimit
    | ratedUdc | distinct\ BaseVoltage | represented\ as\ a\ balanced\ generator""",
    re.VERBOSE,
)
# Of the properties that it does not read, these would change a flow.
_UNREAD_FIGURE = re.compile(
    r"`(ACLineSegment|PowerTransformerEnd|EquivalentBranch|\w*ShuntCompensator\w*)\.(r|x|g|b)(ch)?`"
    r"|`\w*TapChanger\w*\.(\w*Increment|\w*Table|\w*Angle|x\w*|ratio|angle|r|g|b)`"
)


class Approximation(NamedTuple):
    wiring: Wiring
    ids: set[str]  # of the equipment in it
    warnings: list[str]


def read_approximately(folder: Path, source: str) -> Approximation:
    try:
        import powerio
    except ImportError:
        raise NotInstalled from None
    try:
        module = powerio.parse(folder, format="cgmes")
    except (ValueError, OSError) as error:
        raise Refused(powerio_cause(error)) from None
    said = [
        doubt.message
        for doubt in module.diagnostics
        if not _NOT_OF_THE_FLOWS.search(f"{doubt.code} {doubt.message}")
        and ("FIELD_UNMAPPED" not in doubt.code or _UNREAD_FIGURE.search(doubt.message))
    ]
    network = module.value
    tables = "loads", "shunts", "generators", "branches", "transformers_3w"
    ids = {each["uid"] for table in tables for each in getattr(network, table)}
    return Approximation(_wiring(network, source), ids, said)


def _wiring(network: Any, source: str) -> Wiring:
    at = {
        bus["id"]: Terminal(
            FiledBus(
                number=number,
                kind=_BUS_TYPES[bus["kind"]],
                voltage_pu=bus["vm"],
                angle_deg=bus["va"],
                id=bus["uid"],
                base_kv=bus["base_kv"],
            )
        )
        for number, bus in enumerate(_ordered(network.buses), 1)
    }
    wiring = Wiring(source, network.base_mva, [terminal.bus for terminal in at.values()])
    wiring.attachments += _attachments(network, at)
    for each in _ordered(network.branches):
        first, second = (_on(at[each[end]], each) for end in ("from_id", "to_id"))
        row = {name: each[name] for name in "rxb"} | {"ratio": each["tap"], "angle": each["shift"]}
        row["transformer"] = bool(each["tap"])  # A line's is 0.
        wiring.branches.append(TwoPort((first, second), row, {"id": each["uid"]}))
    for each in _ordered(network.transformers_3w):
        star = FiledBus(voltage_pu=each["star_vm"], angle_deg=each["star_va"], id=each["uid"])
        wiring.buses.append(star)
        wiring.branches += _windings(each, star, at)
    for each in _ordered(network.switches):
        ends = at[each["from_id"]], at[each["to_id"]]
        wiring.branches.append(Switch(ends, each["closed"], True, {"id": each["uid"]}))
    return wiring


def _ordered(elements: list[Element]) -> list[Element]:
    # CGMES has no order, and every agent must number alike however the files are packed.
    return sorted(elements, key=lambda element: element["uid"])


def _on(terminal: Terminal, element: Element) -> Terminal:
    return terminal._replace(connected=element["in_service"])


def _attachments(network: Any, at: dict[int, Terminal]) -> Iterator[Attachment]:
    for each in network.loads:
        yield Attachment(_on(at[each["bus"]], each), load=complex(each["p"], each["q"]))
    for each in network.shunts:
        shunt = complex(each["g"], each["b"])
        yield Attachment(_on(at[each["bus"]], each), shunt=shunt, other=True)
    for each in network.generators:
        local = each["voltage_regulation_on"] and each["regulated_bus"] in (None, each["bus"])
        generator = Generator(complex(each["pg"], each["qg"]), each["vg"] if local else None)
        yield Attachment(_on(at[each["bus"]], each), generator=generator)


def _windings(whole: Element, star: FiledBus, at: dict[int, Terminal]) -> Iterator[TwoPort]:
    pairs = [complex(pair["r"], pair["x"]) for pair in whole["z"]]
    connected = whole["extras"].get("winding_in_service", [True] * 3)
    for index, winding in enumerate(whole["windings"]):
        impedance, on = sum(pairs) / 2 - pairs[(index + 1) % 3], whole["in_service"]
        on = on and connected[index]
        row = {"r": impedance.real, "x": impedance.imag}
        row |= {"ratio": winding["tap"], "angle": winding["shift"], "transformer": True}
        ends = at[winding["bus"]]._replace(connected=on), Terminal(star, None, on)
        yield TwoPort(ends, row, {"id": whole["uid"]})
