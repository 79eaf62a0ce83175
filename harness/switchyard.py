"""A small node-breaker grid, built and solved by pypowsybl and written in each exchange format.

WEST ──W1── BB1 ──E1── EAST      MID has two busbars with a load each, and a coupler between
     ──W2── BB2 ──E2──           them. Every bay has a breaker, and a selector to each busbar.
"""

import cmath
import math
import zipfile

import pypowsybl

from edgebp import Reading
from harness.powsybl import solve

LINES = {"W1": ("WEST", 1, 30), "W2": ("WEST", 2, 55), "E1": ("EAST", 1, 40), "E2": ("EAST", 2, 25)}
LOADS = {"L1": (1, 20, 5), "L2": (2, 140, 50)}  # busbar, MW and Mvar


def build(opened=()):
    """With those switches open: "COUPLER", or a bay's breaker, such as "E1 CB"."""
    network = pypowsybl.network.create_empty("switchyard")
    for name in ("WEST", "MID", "EAST"):
        network.create_substations(id=f"{name} station", country="BE")
        kind = "NODE_BREAKER" if name == "MID" else "BUS_BREAKER"
        network.create_voltage_levels(
            id=name, substation_id=f"{name} station", topology_kind=kind, nominal_v=400
        )
    for name in ("WEST", "EAST"):
        network.create_buses(id=f"{name} bus", name=name, voltage_level_id=name)
    network.create_generators(
        id="G",
        voltage_level_id="WEST",
        bus_id="WEST bus",
        min_p=0,
        max_p=999,
        target_p=250,
        target_v=408,
        voltage_regulator_on=True,
    )
    network.create_loads(id="L3", voltage_level_id="EAST", bus_id="EAST bus", p0=90, q0=20)

    def switch(name, kind, first, second, is_open=False):
        network.create_switches(
            id=name,
            name=name,
            voltage_level_id="MID",
            node1=first,
            node2=second,
            kind=kind,
            open=is_open or name in opened,
            retained=False,
        )

    def bay(name, node, busbar):
        for each in (1, 2):
            switch(f"{name} DS{each}", "DISCONNECTOR", each, node, each != busbar)
        switch(f"{name} CB", "BREAKER", node, node + 1)
        return node + 1

    for busbar in (1, 2):
        name = f"BB{busbar}"
        network.create_busbar_sections(id=name, name=name, voltage_level_id="MID", node=busbar)
        switch(f"COUPLER DS{busbar}", "DISCONNECTOR", busbar, busbar + 2)
    switch("COUPLER", "BREAKER", 3, 4)
    nodes = iter(range(10, 99, 2))
    for name, (far, busbar, x) in LINES.items():
        ends = {"voltage_level1_id": "MID", "node1": bay(name, next(nodes), busbar)}
        ends |= {"voltage_level2_id": far, "bus2_id": f"{far} bus"}
        network.create_lines(
            id=name, name=name, r=x / 10, x=x, b1=5e-5, b2=5e-5, g1=0, g2=0, **ends
        )
    for name, (busbar, mw, mvar) in LOADS.items():
        node = bay(name, next(nodes), busbar)
        network.create_loads(id=name, voltage_level_id="MID", node=node, p0=mw, q0=mvar)
    network.create_extensions("slackTerminal", voltage_level_id="WEST", element_id="G")
    solve(network)
    return network


def write(network, kind, folder):
    """`kind` is "xiidm", "raw", or a CIM version and the profiles, as "100 EQ,SSH"."""
    if kind in ("xiidm", "raw"):
        network.save(folder / f"grid.{kind}", "XIIDM" if kind == "xiidm" else "PSS/E")
        return folder / f"grid.{kind}"
    version, profiles = kind.split()
    options = {"cim-version": version, "profiles": profiles, "topology-kind": "NODE_BREAKER"}
    packed = network.save_to_binary_buffer(
        "CGMES", {f"iidm.export.cgmes.{name}": value for name, value in options.items()}
    )
    zipfile.ZipFile(packed).extractall(folder / "grid")
    return folder / "grid"


def line_ends(network, grid):
    """For each end of each line: its name, its bus in the grid, the far one, pypowsybl's bus."""
    branches = {branch.name: branch for branch in grid.branches}
    for name, row in network.get_lines().iterrows():
        ends = branches[name].from_bus, branches[name].to_bus
        for side, (near, far) in enumerate((ends, ends[::-1]), 1):
            power = complex(row[f"p{side}"], row[f"q{side}"])
            yield name, near, far, row[f"bus{side}_id"], power


def voltages(network, grid):
    """In p.u., by the grid's buses."""
    solved = network.get_buses()
    return {
        bus: cmath.rect(solved.v_mag[theirs] / 400, math.radians(solved.v_angle[theirs]))
        for _, bus, _, theirs, _ in line_ends(network, grid)
        if theirs
    }


def readings(network, grid):
    """Noise-free: every voltage, every line's flows, and the injections but at WEST."""
    found = [
        Reading("voltage", bus, abs(v), std=0.004) for bus, v in voltages(network, grid).items()
    ]
    for name, bus, far, _, power in line_ends(network, grid):
        circuit = grid.circuits[grid.find_branch(bus, far, name)]
        for kind, value in (("flow", power.real), ("q_flow", power.imag)):
            found.append(Reading(kind, bus, value, std=1.0, to_bus=far, circuit=circuit))
    branches = {branch.name: branch for branch in grid.branches}
    drawn = {branches["E1"].to_bus: complex(90, 20)}
    for busbar, mw, mvar in LOADS.values():
        bus = branches[f"W{busbar}"].from_bus
        drawn[bus] = drawn.get(bus, 0) + complex(mw, mvar)
    for bus, power in drawn.items():
        found.append(Reading("injection", bus, -power.real, std=1.0))
        found.append(Reading("q_injection", bus, -power.imag, std=1.0))
    return found
