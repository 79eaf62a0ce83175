"""Reads a CGMES model: the equipment through pypowsybl, and the buses from the files themselves."""

from __future__ import annotations

import contextlib
import logging
import tempfile
import zipfile
from collections import Counter
from collections.abc import Iterator, Set
from pathlib import Path

from edgebp.errors import InputError
from edgebp.formats.grids.cgmes.adoption import adopt
from edgebp.formats.grids.cgmes.approximate import read_approximately
from edgebp.formats.grids.cgmes.completion import completed, is_tap_changer
from edgebp.formats.grids.cgmes.nodes import SWITCHES, CimLocator, CimNodes
from edgebp.formats.grids.cgmes.objects import CimModel, figure, named, shown
from edgebp.formats.grids.cgmes.profiles import gather
from edgebp.formats.grids.importers import pass_on
from edgebp.formats.grids.powsybl.branches import BASE_MVA, UNLIKE_VOLTAGES
from edgebp.formats.grids.powsybl.equipment import ImportedEquipment
from edgebp.formats.grids.powsybl.library import INSTALL, ImportedNetwork, NotInstalled, Refused
from edgebp.formats.grids.topology.assembly import assemble
from edgebp.formats.grids.topology.reference import choose_references
from edgebp.formats.grids.topology.wiring import Attachment, Terminal, TwoPort, Wiring
from edgebp.grid.build import Case, some

log = logging.getLogger("edgebp")

_OPTIONS = {
    "iidm.import.cgmes.convert-sv-injections": "false",
    "iidm.import.cgmes.decode-escaped-identifiers": "false",
}
_PASSIVE = SWITCHES | {"BusbarSection", "Junction", "Ground", "PetersenCoil", "GroundingImpedance"}
_BRANCHES = {"ACLineSegment", "SeriesCompensator", "EquivalentBranch", "PowerTransformer"}
_KINDS = {
    "StaticVarCompensator": "static var compensators",
    "VsConverter": "converters",
    "CsConverter": "converters",
    "PowerElectronicsConnection": "storage and other inverters",
}
_MAY_BE_WRONG = (
    "%s: THIS MODEL MAY BE WRONG, for %s. It is read by powerio alone, which can misread rated "
    "voltages, tap changers, phase shifters, iron losses, equivalent branches and lines between "
    "two base voltages"
)


def read_cgmes(path: Path, *, source: str, couplers: bool = False) -> Case:
    """Read a CGMES model from a folder or zip of profiles, or from one XML file with them all."""
    model = CimModel(gather(path, source), source)
    nodes = CimNodes(model)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        folder, archive = _unpack(model, Path(scratch))
        try:
            wiring = _wiring(model, nodes, _imported(archive))
        except (NotInstalled, Refused) as lack:
            return _by_powerio_alone(model, nodes, folder, lack, couplers)
        case = assemble(wiring, couplers=couplers)
        if not couplers:
            with contextlib.suppress(NotInstalled, Refused):
                earlier = read_approximately(folder, source).wiring
                case = adopt(case, assemble(earlier, couplers=False, quiet=True))
    choose_references(case)
    return case


def _unpack(model: CimModel, scratch: Path) -> tuple[Path, Path]:
    """Write the profiles as a flat folder for powerio, and as a flat archive for pypowsybl."""
    (folder := scratch / "model").mkdir()
    with zipfile.ZipFile(scratch / "model.zip", "w") as archive:
        for index, profile in enumerate(model.profiles):
            stem = "".join(c if c.isalnum() else "_" for c in Path(profile.name).stem[-100:])
            name = f"{index:03}_{stem}.xml"
            (folder / name).write_bytes(profile.content)
            archive.writestr(name, completed(profile.content, model.additions[profile.name]))
    return folder, scratch / "model.zip"


def _imported(archive: Path) -> ImportedNetwork:
    network = ImportedNetwork(archive, _OPTIONS)
    if _boundary_transformers(network):
        # A boundary line has no ratio. This option keeps it, but not every model can take it.
        with contextlib.suppress(Refused):
            return ImportedNetwork(
                archive, _OPTIONS | {"iidm.import.cgmes.convert-boundary": "true"}
            )
    return network


def _boundary_transformers(network: ImportedNetwork) -> list[str]:
    lines = network.rows("boundary_lines")
    return [
        repr(row["name"]) for row in lines if row.get("CGMES.originalClass") == "PowerTransformer"
    ]


def _wiring(model: CimModel, nodes: CimNodes, network: ImportedNetwork) -> Wiring:
    has_settings = any("connected" in each for each in model.of("Terminal"))
    locator = CimLocator(model, nodes, network.rows("aliases"))
    equipment = ImportedEquipment(network, locator, solved=not has_settings)
    network.warn(model.source)
    doubts = equipment.doubts
    if not has_settings:
        log.warning("%s: it has no SSH profile, so switches and taps may be amiss", model.source)
    at_boundary = _boundary_transformers(network)
    doubts["a transformer at the boundary is taken to have no ratio"] += at_boundary
    doubts["a tap changer cannot move, and is left out unless it is the second of its kind"] += (
        _lost_changers(model, equipment.two_ended + equipment.windings)
    )
    doubts["a tap changer has no step in SSH, and is taken at its normal one"] += (
        shown(each)
        for each in model.objects.values()
        if has_settings and is_tap_changer(each["class"]) and "step" not in each
    )
    incomplete = dict.fromkeys(map(shown, model.incomplete))
    doubts["a missing r, b, bch or xMax is taken as 0"] += incomplete

    def kind(branch: TwoPort) -> str:
        return model.objects.get(branch.details["id"], {}).get("class", "")

    two_ended = [each for each in equipment.two_ended if kind(each) not in SWITCHES]
    if any("powerio.dev" in each.get("modelingAuthoritySet", "") for each in model.of("FullModel")):
        for line in (each for each in two_ended if kind(each) == "ACLineSegment"):
            _join_per_units(line)
        doubts.pop(UNLIKE_VOLTAGES, None)
    two_ended += _without_impedance(model, nodes, network)
    two_ended.sort(key=lambda each: each.details["id"])
    taken = equipment.ids | {each.details["id"] for each in two_ended}
    taken |= {row.get("CGMES.EquivalentInjection", "") for row in network.rows("boundary_lines")}
    if lost := list(_lost_branches(model, nodes, taken)):
        raise Refused(f"it passes over {some(lost)}")
    attachments = [*equipment.attachments, *_left_out(model, nodes, taken), *_unset(model, nodes)]
    if model.of("TopologicalIsland"):  # it names the reference
        for each in attachments:
            each.reference = False
    return Wiring(
        model.source,
        BASE_MVA,
        [*nodes.numbered, *equipment.stars, *nodes.unnumbered],
        attachments,
        [
            *(each for each in two_ended if kind(each) != "EquivalentBranch"),
            *equipment.windings,
            *nodes.switches(),
            # Last, so that the circuits beside them keep the numbers that powerio gives.
            *(each for each in two_ended if kind(each) == "EquivalentBranch"),
        ],
        doubts,
    )


def _join_per_units(line: TwoPort) -> None:
    """Remove the ratio of a line that powerio wrote between two base voltages. powerio gives its
    ohms on the base of the first end, and means no change of ratio."""
    squared = line.row.pop("ratio") ** 2
    line.row |= {"r": line.row["r"] * squared, "x": line.row["x"] * squared, "ratio": 1.0}
    line.row["b"] = line.row.get("b", 0.0) / squared
    for shunt in ("from_shunt_pu", "to_shunt_pu"):
        line.details[shunt] /= squared


def _without_impedance(
    model: CimModel, nodes: CimNodes, network: ImportedNetwork
) -> Iterator[TwoPort]:
    """Yield the lines that pypowsybl takes for switches, since they have no impedance."""
    for row in network.rows("switches"):
        found, terminals = model.objects.get(row["id"]), model.terminals.get(row["id"], [])
        if found and found["class"] not in SWITCHES and len(terminals) == 2:
            first, second = map(nodes.placed, terminals)
            yield TwoPort((first, second), {"x": 0.0}, {"name": named(found), "id": found["id"]})


def _lost_changers(model: CimModel, branches: list[TwoPort]) -> Iterator[str]:
    """Name the transformers with a tap changer that pypowsybl has dropped: a faulty one, or a
    second of the same kind, which it holds where it stands."""
    lost: Counter[str] = Counter()
    for each in model.objects.values():
        if is_tap_changer(each["class"]) and each.get("lowStep", "?") != each.get("highStep"):
            transformer = model.follow(each, "TransformerEnd", "PowerTransformer")
            lost[transformer.get("id", each["id"])] += 1
    for branch in branches:
        lost[branch.details["id"]] -= len(branch.details.get("tap_changers", ()))
    return (shown(model.objects[known_by]) for known_by in sorted(+lost))


def _lost_branches(model: CimModel, nodes: CimNodes, taken: Set[str]) -> Iterator[str]:
    """Name the branches not `taken`, except loops at one bus and those inside the boundary."""
    for known_by in sorted(model.terminals.keys() - taken):
        found, terminals = model.objects[known_by], model.terminals[known_by]
        buses = {end.bus for end in map(nodes.at, terminals) if end and end.connected}
        containers = {
            model.follow(each, node, "ConnectivityNodeContainer").get("class")
            for each in terminals
            for node in ("ConnectivityNode", "TopologicalNode")
        }
        if found["class"] in _BRANCHES and len(buses) > 1 and containers - {None} != {"Line"}:
            yield f"the {found['class']} {shown(found)}"


def _unset(model: CimModel, nodes: CimNodes) -> Iterator[Attachment]:
    """Yield an unknown injection, not one of 0 MW, for each load whose power is not given."""
    for kind in ("EnergyConsumer", "ConformLoad", "NonConformLoad", "StationSupply"):
        for load in (each for each in model.of(kind) if "p" not in each):
            for terminal in filter(None, map(nodes.at, model.terminals.get(load["id"], ()))):
                yield Attachment(terminal, other=True)


def _left_out(model: CimModel, nodes: CimNodes, taken: Set[str]) -> Iterator[Attachment]:
    """Yield the equipment that has a terminal and is not `taken`, marked as left out."""
    for known_by in sorted(model.terminals.keys() - taken):
        kind = (found := model.objects[known_by])["class"]
        if kind not in _PASSIVE:
            for terminal in filter(None, map(nodes.at, model.terminals[known_by])):
                yield Attachment(terminal, left_out=(_KINDS.get(kind, kind), named(found)))
    for each in model.of("SvInjection"):
        bus = nodes.topological.get(each.get("TopologicalNode", ""))
        if bus and (figure(each, "pInjection") or figure(each, "qInjection")):
            yield Attachment(Terminal(bus), left_out=("SvInjection", named(each)))


def _by_powerio_alone(
    model: CimModel, nodes: CimNodes, folder: Path, lack: Exception, couplers: bool
) -> Case:
    source, refused = model.source, isinstance(lack, Refused)
    failure = InputError(f"{source}: reading CGMES needs pypowsybl: {INSTALL}")
    if refused:
        failure = model.unreadable(str(lack))
    if couplers:
        raise failure from None
    try:
        wiring, taken, said = read_approximately(folder, source)
    except NotInstalled:
        raise failure from None
    except Refused as error:
        hint = f"{error}. pypowsybl reads more: {INSTALL}"
        raise failure if refused else model.unreadable(hint) from None
    why = f"pypowsybl refuses it ({lack})" if refused else f"pypowsybl is missing: {INSTALL}"
    log.warning(_MAY_BE_WRONG, source, why)
    pass_on(source, "powerio", said)
    _describe(wiring, taken, model, nodes)
    return assemble(wiring, couplers=False)


def _describe(wiring: Wiring, taken: Set[str], model: CimModel, nodes: CimNodes) -> None:
    """Add to powerio's wiring the model's names, and the equipment that powerio passed over."""
    buses = {bus.number: bus for bus in wiring.buses if bus.number}
    for own in nodes.numbered:
        if own.number in buses:
            buses[own.number].name, buses[own.number].id = own.name, own.id
    for branch in wiring.branches:
        branch.details["name"] = model.objects.get(branch.details["id"], {}).get("name")
    for each in _left_out(model, nodes, taken):
        if bus := buses.get(each.terminal.bus.number or 0):
            wiring.attachments.append(Attachment(Terminal(bus), left_out=each.left_out))
