"""The AC estimator beside pandapower's and power-grid-model's, on the same readings."""

import random
import statistics
import tempfile
import warnings
from pathlib import Path

import numpy as np
import power_grid_model as pgm

from benchmarks.one_process import seconds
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
            x1=[b.reactance_pu / siemens for b in branches], theta=0,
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

    def _add(self, kind, count, **columns):
        table = self._data[kind] = pgm.initialize_array("input", kind, count)
        table["id"] = range(self._next_id, self._next_id + count)
        self._next_id += count
        for name, column in columns.items():
            table[name] = column
        return table

    def estimate(self, values):
        update = {}
        for kind in ("sym_power_sensor", "sym_voltage_sensor"):
            update[kind] = pgm.initialize_array("update", kind, len(self._data[kind]))
            update[kind]["id"] = self._data[kind]["id"]
        update["sym_power_sensor"]["p_measured"] = 1e6 * values[self._p]
        update["sym_power_sensor"]["q_measured"] = 1e6 * values[self._q]
        update["sym_voltage_sensor"]["u_measured"] = VOLTS * values[self._v]
        self._model.update(update_data=update)
        nodes = self._model.calculate_state_estimation(calculation_method="newton_raphson")["node"]
        grid, angles = self._grid, np.degrees(nodes["u_angle"])
        held = grid.bus(grid.first_reference(grid.position))
        return np.r_[angles - angles[grid.position[held.number]] + held.angle_deg, nodes["u_pu"]]


def updates(quick):
    warnings.simplefilter("ignore")
    for name in ("case14",) if quick else ("case14", "case118"):
        with tempfile.TemporaryDirectory() as folder:
            compare(AcCase(name), Path(folder), 2 if quick else 20)


def compare(case, folder, repeats):
    first = case.readings(rng=random.Random(0))
    negligible = case.write_history(folder / "history.csv", case.filed, std=1e9)
    estimator = case.estimator(first, history=negligible)
    pandapower, power_grid_model = Pandapower(case.grid, first), PowerGridModel(case.grid, first)
    estimator.estimate(), pandapower.estimate(first)

    def update(readings):
        for reading in readings:
            estimator.feed(reading)
        estimate = estimator.estimate()
        return np.r_[estimate.angles_deg, estimate.voltages_pu]

    times, gaps = [], []
    for seed in range(1, repeats + 1):
        readings = case.readings(rng=random.Random(seed))
        taken, found = zip(
            seconds(update, readings),
            seconds(pandapower.estimate, readings, "results", 1e-8),
            seconds(power_grid_model.estimate, np.array([r.value for r in readings])),
            strict=True,
        )
        times.append(taken)
        np.testing.assert_allclose(found[1], found[0], rtol=0, atol=1e-6)
        gaps.append(np.abs(found[2] - found[0]).max())
    ours, panda, other = (1000 * statistics.median(each) for each in zip(*times, strict=True))
    row(f"An AC update, {case.grid.name}", ours, panda, "ms", "pandapower", at_most=1)
    row("", ours, other, "ms", "power-grid-model")
    row("  the most that power-grid-model differs", max(gaps), unit="deg")
    assert max(gaps) < 1e-6


def convergence(quick):
    for name in ("case14", "case118"):
        verdicts = AcCase(name).census(2 if quick else 200)
        print(f"AC with 30% to 100% of meters, {name}: {dict(verdicts)}", flush=True)
        assert not verdicts["wrong"]
