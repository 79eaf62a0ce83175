"""The CIM objects that tell what is connected where.

pypowsybl keeps neither the topological nodes of a node-breaker model, by which buses are numbered,
nor any word of equipment that it has no class for. So these are read from the files themselves.
"""

from __future__ import annotations

import io
import logging
from collections import defaultdict
from collections.abc import Iterator
from xml.etree import ElementTree

from edgebp.errors import InputError
from edgebp.formats.grids.cgmes.completion import RDF, missing
from edgebp.formats.grids.cgmes.profiles import Profile
from edgebp.grid.build import some

log = logging.getLogger("edgebp")

_RDF = f"{{{RDF}}}"

# A property goes by the part of its name after the dot. Two files must not differ on a setting.
_SETTINGS = {"connected", "open", "inService", "TopologicalNode", "step", "sections", "p", "q"}
_KEPT = _SETTINGS | {
    *("name", "ConductingEquipment", "ConnectivityNode", "sequenceNumber", "normalOpen"),
    *("lowVoltageLimit", "highVoltageLimit", "value", "normalValue", "Equipment"),
    *("OperationalLimitSet", "OperationalLimitType", "kind", "limitType", "direction"),
    *("BaseVoltage", "nominalVoltage", "ConnectivityNodeContainer", "VoltageLevel", "Terminal"),
    *("v", "angle", "AngleRefTopologicalNode", "pInjection", "qInjection"),
    *("TransformerEnd", "PowerTransformer", "modelingAuthoritySet", "lowStep", "highStep"),
}

CimObject = dict[str, str]  # also has "id" and "class"


class CimModel:
    def __init__(self, profiles: list[Profile], source: str) -> None:
        self.source = source
        self.objects: dict[str, CimObject] = {}
        self.additions: dict[str, list[str]] = defaultdict(list)  # that each file needs
        self.incomplete: list[CimObject] = []
        self.profiles = [profile for profile in profiles if self._read(profile)]
        if not self.profiles:
            raise self.unreadable("it has no RDF file")
        if others := [profile.name for profile in profiles if profile not in self.profiles]:
            log.warning("%s: files that are not CGMES are passed over: %s", source, some(others))
        self._classes: dict[str, list[CimObject]] = defaultdict(list)
        for known_by in sorted(self.objects):
            self._classes[self.objects[known_by]["class"]].append(self.objects[known_by])
        self.terminals: dict[str, list[CimObject]] = defaultdict(list)  # by equipment, in order
        for each in sorted(self.of("Terminal"), key=lambda t: figure(t, "sequenceNumber") or 1):
            if each.get("ConductingEquipment") in self.objects:
                self.terminals[each["ConductingEquipment"]].append(each)
        if not self.terminals:
            raise self.unreadable("it has no equipment (give all the profiles, EQ among them)")

    def of(self, kind: str) -> list[CimObject]:
        """Return the objects of one CIM class, in the order of their mRIDs."""
        return self._classes.get(kind, [])

    def follow(self, start: CimObject, *links: str) -> CimObject:
        """Return the object that a chain of references leads to, or {} if one is missing."""
        for link in links:
            start = self.objects.get(start.get(link, ""), {})
        return start

    def unreadable(self, cause: str) -> InputError:
        return InputError(f"{self.source}: not readable as CGMES: {cause}")

    def _read(self, profile: Profile) -> bool:
        """Take in the objects of one file, and return whether it is RDF."""
        try:
            events = ElementTree.iterparse(io.BytesIO(profile.content), ("start", "end"))
            _, root = next(events)
            if root.tag != f"{_RDF}RDF":
                return False
            for element in _children(events):
                self._take(element, profile.name)
                root.clear()
        except (ElementTree.ParseError, LookupError, ValueError) as error:
            if isinstance(error, InputError):
                raise
            raise self.unreadable(f"{profile.name}: {error}") from None
        return True

    def _take(self, element: ElementTree.Element, file: str) -> None:
        kind, defined = element.tag.rpartition("}")[2], element.get(f"{_RDF}ID")
        if kind == "DifferenceModel":
            raise self.unreadable(f"{file} holds changes to another model, not a whole profile")
        known_by = mrid(defined or element.get(f"{_RDF}about", ""))
        found = self.objects.setdefault(known_by, {"id": known_by, "class": kind})
        if defined or found["class"] in ("Equipment", "Description"):
            found["class"] = kind
        for description, electrical in missing(element):
            self.additions[file].append(description)
            self.incomplete += [found] * electrical
        for child in element:
            if (name := child.tag.rpartition(".")[2]) in _KEPT:
                link = child.get(f"{_RDF}resource")
                value = mrid(link) if link else (child.text or "").strip()
                earlier = found.setdefault(name, value)
                if name in _SETTINGS and not _same(earlier, value):
                    raise self.unreadable(
                        f"{file} gives {kind} {shown(found)} the {name} {value:.40}, and another "
                        f"file {earlier:.40} (give the profiles of one moment only)"
                    )


def _children(events: Iterator[tuple[str, ElementTree.Element]]) -> Iterator[ElementTree.Element]:
    depth = 0
    for event, element in events:
        depth += 1 if event == "start" else -1
        if event == "end" and not depth:
            yield element


def _same(first: str, second: str) -> bool:
    try:
        return first == second or float(first) == float(second)
    except ValueError:
        return False


def mrid(reference: str) -> str:
    return reference.rpartition("#")[2].removeprefix("urn:uuid:").removeprefix("_")


def flag(found: CimObject, name: str) -> bool | None:
    return found[name].lower() in ("true", "1") if name in found else None


def figure(found: CimObject, name: str) -> float | None:
    try:
        return float(found[name])
    except (KeyError, ValueError):
        return None


def named(found: CimObject) -> str:
    return found.get("name") or found["id"]


def shown(found: CimObject) -> str:
    return f"{named(found)!r:.60}"
