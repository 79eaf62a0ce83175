"""PSS/E RAW and CGMES, which the optional powerio package parses, as MATPOWER's tables.

powerio's own `to_ppc` will not do: it drops three-winding transformers and switches, and counts
loads that are out of service.
"""

from __future__ import annotations

import logging
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from edgebp.errors import InputError
from edgebp.formats.grids.raw import tidy_raw
from edgebp.grid.build import ISOLATED, PQ, PV, REFERENCE, Case, Row, Table
from edgebp.grid.validation import MIN_REACTANCE_PU

log = logging.getLogger("edgebp")

Element = dict[str, Any]

_BUS_TYPES = {"PQ": PQ, "PV": PV, "REF": REFERENCE, "ISOLATED": ISOLATED}
_MAX_DOUBTS = 5

# powerio reports all that it could not write back, hundreds of lines for a small CGMES model.
# These cannot change a power flow. Whatever else it says, the user hears.
_HARMLESS = re.compile(
    r"""FIELD_UNMAPPED | FIELD_DROPPED | RETAINED_SOURCE_ONLY | REFERENCE_DROPPED
    | TOPOLOGY_CALCULATED | presentation/dynamics | state\ no\ electrical\ value
    | the\ mRID\ of\ an\ object\ subordinate | represented\ by\ the\ topology | BaseFrequency
    | uses\ the\ connected\ voltage\ levels | at\ boundary\ nodes\ mapped | is\ contained\ by
    | FullModel | modelingAuthoritySet | OperationalLimit | ratedUdc | distinct\ BaseVoltage
    | represented\ as\ a\ balanced\ generator""",
    re.VERBOSE,
)


def read_raw(text: str, *, source: str) -> Case:
    raw = tidy_raw(text, source=source)
    network = _parse(raw.text.encode(), "psse", source)
    if raw.left_out:
        log.warning("%s: the model leaves out %s", source, ", ".join(raw.left_out))
    return _case(network, source, numbered=True)


def read_cgmes(path: Path, *, source: str) -> Case:
    """`path` is a folder or zip archive of profiles, or one XML file that holds them all."""
    return _case(_parse(path, "cgmes", source), source, numbered=False)


def _parse(content: bytes | Path, kind: str, source: str) -> Any:
    name = "PSS/E RAW" if kind == "psse" else "CGMES"
    try:
        import powerio
    except ImportError:
        raise InputError(
            f'{source}: reading {name} needs powerio: in the clone, run pip install ".[powerio]"'
        ) from None
    try:
        module = powerio.parse(content, format=kind)
    except (ValueError, OSError) as error:
        cause = re.sub(r"^[A-Z_.]+: (.*? read error: )?", "", " ".join(str(error).split()))
        if kind == "cgmes" and "missing" in cause:
            cause += " (give one folder or zip with all the profiles, the boundary set included)"
        raise InputError(f"{source}: not readable as {name}: {cause}") from None

    doubts = [d for d in module.diagnostics if not _HARMLESS.search(f"{d.code} {d.message}")]
    for doubt in doubts[:_MAX_DOUBTS]:
        log.warning("%s: %.300s", source, doubt.message)
    if len(doubts) > _MAX_DOUBTS:
        log.warning("%s: and %d more warnings from powerio", source, len(doubts) - _MAX_DOUBTS)
    return module.value


def _case(network: Any, source: str, *, numbered: bool) -> Case:
    def ordered(elements: list[Element]) -> list[Element]:
        # CGMES has no order, and every agent must number alike however the files are packed.
        return elements if numbered else sorted(elements, key=lambda element: element["uid"])

    buses = {
        bus["id"]: _bus(bus["id"] if numbered else n, _BUS_TYPES[bus["kind"]], bus["vm"], bus["va"])
        for n, bus in enumerate(ordered(network.buses), 1)
    }
    for load in _in_service(network.loads):
        buses[load["bus"]]["Pd"] += load["p"]
        buses[load["bus"]]["Qd"] += load["q"]
    for shunt in _in_service(network.shunts):
        buses[shunt["bus"]]["Gs"] += shunt["g"]
        buses[shunt["bus"]]["Bs"] += shunt["b"]
    gens = [_gen(gen, buses[gen["bus"]]) for gen in network.generators]

    def ends(element: Element) -> Row:
        return {
            "fbus": buses[element["from_id"]]["bus_i"],
            "tbus": buses[element["to_id"]]["bus_i"],
        }

    branches = [
        ends(branch)
        | {"r": branch["r"], "x": branch["x"], "b": branch["b"], "status": branch["in_service"]}
        | {"ratio": branch["tap"], "angle": branch["shift"]}
        for branch in ordered(network.branches)
    ]
    stars = []
    first_star = max((bus["bus_i"] for bus in buses.values()), default=0) + 1
    for offset, transformer in enumerate(ordered(network.transformers_3w)):
        windings = list(_windings(transformer, first_star + offset, buses))
        kind = PQ if any(winding["status"] for winding in windings) else ISOLATED
        stars.append(
            _bus(first_star + offset, kind, transformer["star_vm"], transformer["star_va"])
        )
        branches += windings
    branches += [
        ends(switch) | {"x": MIN_REACTANCE_PU, "status": switch["closed"]}
        for switch in ordered(network.switches)
    ]
    return Case(
        source,
        network.base_mva,
        Table.of("bus", [*buses.values(), *stars]),
        Table.of("gen", gens),
        Table.of("branch", branches),
        left_out=_left_out(network),
    )


def _in_service(elements: list[Element]) -> list[Element]:
    return [element for element in elements if element["in_service"]]


def _bus(number: float, kind: int, voltage_pu: float, angle_deg: float) -> Row:
    if math.isfinite(angle_deg):
        angle_deg = math.remainder(angle_deg, 360)  # CGMES writes -20 degrees as 340 at times
    attached = {"Pd": 0.0, "Qd": 0.0, "Gs": 0.0, "Bs": 0.0}
    return {"bus_i": number, "type": kind, "Vm": voltage_pu, "Va": angle_deg} | attached


def _gen(gen: Element, bus: Row) -> Row:
    # A set point for a remote bus says nothing of the generator's own.
    local = gen["voltage_regulation_on"] and gen["regulated_bus"] in (None, gen["bus"])
    return {
        "bus": bus["bus_i"],
        "Pg": gen["pg"],
        "Qg": gen["qg"],
        "Vg": gen["vg"] if local else bus["Vm"],
        "status": gen["in_service"],
    }


def _windings(transformer: Element, star: float, buses: dict[int, Row]) -> Iterator[Row]:
    """The star equivalent of the impedances measured between windings 1-2, 2-3 and 3-1."""
    pairs = [complex(pair["r"], pair["x"]) for pair in transformer["z"]]  # on the system's base
    connected = transformer["extras"].get("winding_in_service", [True] * 3)
    for index, winding in enumerate(transformer["windings"]):
        impedance = sum(pairs) / 2 - pairs[(index + 1) % 3]
        yield {
            "fbus": buses[winding["bus"]]["bus_i"],
            "tbus": star,
            "r": impedance.real,
            "x": impedance.imag,
            "ratio": winding["tap"],
            "angle": winding["shift"],
            "status": transformer["in_service"] and connected[index],
        }


def _left_out(network: Any) -> dict[str, int]:
    details = network.detailed_connectivity or {}
    kinds = ("voltage_source_converters", "line_commutated_converters")
    return {
        "DC lines": len(_in_service(network.hvdc)),
        "converters": sum(len(details.get(kind, ())) for kind in kinds),
        "static var compensators": len(_in_service(network.static_var_compensators)),
        "storage": len(_in_service(network.storage)),
    }
