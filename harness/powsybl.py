"""pypowsybl's own branch flows, against a Grid's at the voltages of pypowsybl's power flow.

On ENTSO-E's MicroGrid and MiniGrid conformity models, at three sets of tap positions, they agree
with pypowsybl 1.17 within 1e-10 p.u.
"""

import cmath
import io
import math
import zipfile
from collections import defaultdict

import pypowsybl

from edgebp.grid.ac import admittances_at
from edgebp.grid.state import GridState


def terms_at(branch, bus):
    """The near bus, the far one and the two admittances of that end, unless it is open."""
    own, mutual = admittances_at(branch, bus)
    return [(bus, branch.far_end(bus) if mutual else bus, own, mutual)] * bool(own or mutual)


def open_cgmes(folder):
    """With no option set."""
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for path in sorted(folder.glob("*.xml")):
            archive.write(path, path.name)
    packed.seek(0)
    return pypowsybl.network.load_from_binary_buffer(packed)


def solve(network):
    """With taps and shunts where they stand. Any voltages will do, so if the file's set points
    give none, every generator holds its nominal one."""
    if not _converges(network):
        kv = network.get_voltage_levels().nominal_v
        for unit, level in network.get_generators().voltage_level_id.items():
            network.update_generators(id=unit, regulated_element_id=unit, target_v=kv[level])
            network.update_generators(id=unit, voltage_regulator_on=True)
        assert _converges(network)


def _converges(network):
    parameters = pypowsybl.loadflow.Parameters(
        distributed_slack=False,
        use_reactive_limits=False,
        voltage_init_mode=pypowsybl.loadflow.VoltageInitMode.DC_VALUES,
        provider_parameters={
            "newtonRaphsonConvEpsPerEq": "1e-10",
            "generatorsWithZeroMwTargetAreNotStarted": "false",
        },
    )
    return pypowsybl.loadflow.run_ac(network, parameters)[0].status.name == "CONVERGED"


def _rows(network, table):
    return getattr(network, f"get_{table}")(all_attributes=True).to_dict("index").items()


def _ends(network, grid):
    """Each end that pypowsybl has: the branch, its bus in the grid, kV, and MW + j Mvar."""
    kv = {
        bus: cmath.rect(row["v_mag"], math.radians(row["v_angle"]))
        for bus, row in _rows(network, "buses")
    }
    indices = defaultdict(list)
    for index, branch in enumerate(grid.branches):
        indices[branch.id].append(index)

    def end(index, bus, row, side):
        power = complex(row[f"p{side}"], row[f"q{side}"])
        return index, bus, kv.get(row[f"bus{side}_id"]), power

    for table in ("lines", "2_windings_transformers"):
        for known_by, row in _rows(network, table):
            (index,) = indices[known_by]
            yield end(index, grid.branches[index].from_bus, row, 1)
            yield end(index, grid.branches[index].to_bus, row, 2)
    for known_by, row in _rows(network, "3_windings_transformers"):
        for side, index in zip("123", indices[known_by], strict=True):
            yield end(index, grid.branches[index].from_bus, row, side)
    for known_by, row in _rows(network, "boundary_lines"):
        (index,) = indices[known_by]
        near, far = grid.branches[index].from_bus, grid.branches[index].to_bus
        boundary = [
            row.get(f"CGMES.{kind}Node_Boundary") for kind in ("Topological", "Connectivity")
        ]
        if grid.bus(near).id in boundary or grid.bus(near).name.endswith(
            row["pairing_key"] or "\0"
        ):
            near, far = far, near
        yield end(index, near, row, "")
        beyond = cmath.rect(row["boundary_v_mag"], math.radians(row["boundary_v_angle"]))
        yield index, far, beyond, complex(row["boundary_p"], row["boundary_q"])


def mismatches_pu(network, state):
    """Of the flow at each energised branch end, and of the shunts at each bus. `network` must be
    solved. Two ends at one bus of the grid must have one voltage in it."""
    state = state if isinstance(state, GridState) else GridState(state)
    grid, voltage = state.grid, {}
    ends = [end for end in _ends(network, grid) if end[2] and cmath.isfinite(end[2] + end[3])]
    for index, bus, kv, _ in ends:
        if state.closed(index) or state.branches[index].energised_from == bus:
            found = kv / grid.bus(bus).base_kv
            assert abs(voltage.setdefault(bus, found) - found) < 1e-7, f"bus {bus}"
    for star in (bus.number for bus in grid.buses if bus.base_kv is None):
        terms = [term for at in grid.incident[star] for term in terms_at(state.branches[at], star)]
        if all(far in voltage or far == star for _, far, _, _ in terms) and terms:
            drawn = sum(mutual * voltage.get(far, 0) for _, far, _, mutual in terms)
            voltage[star] = -drawn / sum(own for _, _, own, _ in terms)

    found = {}
    for index, bus, _, power in ends:
        terms = terms_at(state.branches[index], bus)
        current = sum(
            own * voltage[near] + mutual * voltage[far] for near, far, own, mutual in terms
        )
        flow = voltage[bus] * current.conjugate() if terms else 0
        found[grid.branches[index].name, index, bus] = abs(flow - power / grid.base_mva)
    shunts = dict(_rows(network, "shunt_compensators"))
    for bus in (bus for bus in grid.buses if bus.shunt_banks and bus.number in voltage):
        names = {bank.name for bank in bus.shunt_banks}
        own = (row for known_by, row in shunts.items() if (row["name"] or known_by) in names)
        stated = sum(-row["q"] for row in own if math.isfinite(row["q"]))
        injected = state.shunt(bus.number).imag * abs(voltage[bus.number]) ** 2
        found["shunts", bus.number] = abs(injected - stated) / grid.base_mva
    return found
