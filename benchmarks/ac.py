"""The AC estimator beside pandapower's and power-grid-model's, on the same readings.

A scan has a new noisy value of every voltage, injection and flow at both ends. power-grid-model is
updated by columns and uses Newton-Raphson, its method that finds the same minimum. pandapower has
numba, and starts from its last result. Neither gives standard deviations. Each of edgebp's cells
has its ratio to power-grid-model:

                 edgebp        With stds     With an audit  power-grid-model  pandapower
    IEEE 14      0.62 ms, 1.3  0.63 ms, 1.4  0.88 ms, 1.9   0.47 ms           120 ms
    IEEE 118     2.9 ms, 2.9   5.2 ms, 5.2   5.5 ms, 5.6    1.0 ms            120 ms
    PEGASE 1354  37 ms, 3.9    87 ms, 9.3    91 ms, 9.8     9.3 ms

The part `convergence` draws 200 seeded noisy sets for each of IEEE 14 and 118, with 30% to 100% of
the meters. All 400 converge, and all are right. A set is right if it is a minimum by PYPOWER's
equations, its standard deviations are those of PYPOWER's Jacobian, and SciPy finds no lower minimum
starting from the truth.
"""

import importlib.util
import random
import tempfile
import warnings
from pathlib import Path

import numpy as np
import power_grid_model as pgm

from benchmarks.one_process import side_by_side
from benchmarks.table import row
from harness.ac_peers import AcCase, Pandapower

VOLTS = 1e5


class PowerGridModel:
    """The same grid at one nominal voltage. It takes P and Q in pairs, and holds no angle."""

    def __init__(self, grid, readings):
        self._grid, self._data, self._next_id = grid, {}, 0
        at, siemens = grid.position, grid.base_mva * 1e6 / VOLTS**2
        buses, branches = grid.buses, grid.branches
        self._add("node", len(buses), u_rated=VOLTS)
        self._add("source", 1, node=at[grid.first_reference(at)], status=1, u_ref=1.0)
        self._add("sym_gen", len(buses), node=range(len(buses)), status=1, type=0)
        shunts = 1e6 / VOLTS**2 * np.array([(b.shunt_mw, b.shunt_mvar) for b in buses]).T
        self._add("shunt", len(buses), node=range(len(buses)), status=1, g1=shunts[0], b1=shunts[1])
        lines = self._add(
            "generic_branch", len(branches), from_status=1, to_status=1, g1=0, sn=1e9,
            from_node=[at[b.from_bus] for b in branches], to_node=[at[b.to_bus] for b in branches],
            r1=[b.resistance_pu / siemens for b in branches], k=[b.tap for b in branches],
            x1=[b.reactance_pu / siemens for b in branches],
            theta=np.radians([b.shift_deg for b in branches]),
            b1=[b.charging_pu * siemens for b in branches],
        )  # fmt: skip
        terminal = pgm.MeasuredTerminalType
        objects = {(bus, None, None): (at[bus], terminal.node) for bus in at}
        for b, circuit, line in zip(branches, grid.circuits, lines["id"], strict=True):
            objects[b.from_bus, b.to_bus, circuit] = line, terminal.branch_from
            objects[b.to_bus, b.from_bus, circuit] = line, terminal.branch_to
        kinds = np.array([reading.kind for reading in readings])
        self._v, self._q = kinds == "voltage", np.char.startswith(kinds, "q_")
        self._p = ~(self._v | self._q)
        powers = [readings[i] for i in np.flatnonzero(self._p)]
        measured, terminals = zip(
            *(objects[r.bus, r.to_bus, r.circuit] for r in powers), strict=True
        )
        self._add(
            "sym_power_sensor", len(powers), measured_object=measured, p_sigma=1e6, q_sigma=1e6,
            measured_terminal_type=terminals, power_sigma=1e6, p_measured=0, q_measured=0,
        )  # fmt: skip
        sigma = VOLTS * readings[self._v.argmax()].std
        self._add("sym_voltage_sensor", len(at), measured_object=range(len(at)), u_sigma=sigma)
        self._model = pgm.PowerGridModel(self._data)
        self._held = at[grid.first_reference(at)]

    def _add(self, kind, count, **columns):
        table = self._data[kind] = pgm.initialize_array("input", kind, count)
        table["id"] = range(self._next_id, self._next_id + count)
        self._next_id += count
        for name, column in columns.items():
            table[name] = column
        return table

    def estimate(self, values):
        """By columns, which is its quickest way in, and for buses and branches alone."""
        powers = {"p_measured": 1e6 * values[self._p], "q_measured": 1e6 * values[self._q]}
        voltages = {"u_measured": VOLTS * values[self._v]}
        self._model.update(update_data={"sym_power_sensor": powers, "sym_voltage_sensor": voltages})
        nodes = self._model.calculate_state_estimation(
            calculation_method="newton_raphson", output_component_types=["node", "generic_branch"]
        )["node"]
        angles, held = np.degrees(nodes["u_angle"]), self._grid.buses[self._held]
        return np.concatenate([angles - angles[self._held] + held.angle_deg, nodes["u_pu"]])


def updates(quick):
    warnings.simplefilter("ignore")
    for name in ("case14",) if quick else ("case14", "case118", "case1354pegase"):
        with tempfile.TemporaryDirectory() as folder:
            compare(AcCase(name), Path(folder), 2 if quick else 30)


def compare(case, folder, repeats):
    first = case.readings(rng=random.Random(0))
    negligible = case.write_history(folder / "history.csv", case.filed, std=1e9)
    estimator = case.estimator([], history=negligible)
    scan, peer = estimator.scan(first), PowerGridModel(case.grid, first)
    estimator.estimate()

    def update(values):
        scan.feed(values)
        estimate = estimator.estimate()
        return np.concatenate([estimate.angles_deg, estimate.voltages_pu])

    def with_stds(values):
        state = update(values)
        return estimator.estimate().angle_stds_deg.size and state

    def audited(values):
        state = update(values)
        return estimator.audit().verdict and state

    scans = [case.readings(rng=random.Random(seed)) for seed in range(1, repeats + 1)]
    inputs = [np.array([reading.value for reading in readings]) for readings in scans]
    works = peer.estimate, update, with_stds, audited
    (other, ours, spread, with_audit), found, _ = side_by_side(inputs, *works)
    np.testing.assert_allclose(found[1:], [found[0]] * 3, rtol=0, atol=1e-6)
    row(f"An AC update, {case.grid.name}", ours, other, "ms", "power-grid-model")
    row("  with standard deviations", spread, other, "ms", "power-grid-model")
    row("  with an audit", with_audit, other, "ms", "power-grid-model")
    if not any(branch.shift_deg for branch in case.grid.branches):
        pandapower = Pandapower(case.grid, first)
        pandapower.estimate(first)
        (panda,), (state,), last = side_by_side(
            scans[:10], lambda readings: pandapower.estimate(readings, "results", 1e-8)
        )
        np.testing.assert_allclose(state, update([r.value for r in last]), rtol=0, atol=1e-6)
        numba = "with" if importlib.util.find_spec("numba") else "WITHOUT"
        row("", ours, panda, "ms", f"pandapower {numba} numba")


def convergence(quick):
    for name in ("case14", "case118"):
        verdicts = AcCase(name).census(2 if quick else 200)
        print(f"AC with 30% to 100% of meters, {name}: {dict(verdicts)}", flush=True)
        assert not verdicts["wrong"]
