"""The equipment and options of a pandapower network that the model leaves out."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping

from edgebp.formats.grids.pandapower.checks import MODELLED
from edgebp.formats.grids.pandapower.library import Net, called, cell, option, running

_TABLES = {
    "svc": "static var compensators",
    "ssc": "static synchronous compensators",
    "tcsc": "controlled series capacitors",
    "vsc": "converters",
    "vsc_stacked": "stacked converters",
    "vsc_bipolar": "bipolar converters",
    "line_dc": "DC lines",
    "load_dc": "DC loads",
    "source_dc": "DC sources",
    "bus_dc": "DC buses",
    "controller": "controllers",
}
_PLACES = ("bus", "from_bus", "to_bus")


class Omissions:
    def __init__(self, counted: Mapping[str, int]) -> None:
        self.kinds: dict[str, int | list[str]] = {what: n for what, n in counted.items() if n}
        self.buses: set[int] = set()  # where power flows that the model cannot account for
        self.doubts: dict[str, list[str]] = defaultdict(list)

    def add(self, what: str, which: str) -> None:
        if isinstance(listed := self.kinds.setdefault(what, []), list):
            listed.append(which)

    def take_from(self, net: Net) -> None:
        """Note and remove the network's unmodelled equipment, even that of later versions."""
        for table in left_out(net):
            if elements := list(running(net, table)):
                self.kinds[_TABLES.get(table, f"the table {table!r:.40}")] = len(elements)
            for element in elements:
                if buses := [int(b) for end in _PLACES if (b := cell(element, end)) is not None]:
                    self.buses.update(buses)
                    what = "the power of what is left out counts as its bus's injection"
                    self.doubts[what].append(
                        f"{called(table, element)} at bus {' and '.join(map(str, buses))}"
                    )
            net[table] = net[table].iloc[:0]
        if option(net, "tdpf"):
            self.add("power flow options", "tdpf")
        if option(net, "calculate_voltage_angles") is False:
            self.add("power flow options", "calculate_voltage_angles=False")
        if option(net, "trafo3w_losses") != "star":
            for unit in running(net, "trafo3w"):
                if cell(unit, "loss_side") == "star" and (unit.pfe_kw or unit.i0_percent):
                    self.add("iron losses at a star point", called("trafo3w", unit))


def left_out(net: Net) -> list[str]:
    """Return the names of the network's tables that the model leaves out."""
    return [table for table in net if _is_left_out(table, net[table])]


def _is_left_out(name: str, table: Net) -> bool:
    columns = set(getattr(table, "columns", ()))
    placed = "in_service" in columns and not columns.isdisjoint(_PLACES)
    return name in _TABLES or (placed and name not in MODELLED)
