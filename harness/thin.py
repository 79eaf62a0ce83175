"""Two days of a thinly metered SimBench grid, estimated with forecasts.

    python -m harness.thin [--seeds N] [--agents N] [--forecast profiles|shapes|household] [CODE...]

The truth is pandapower's power flow, with cables and transformers 10% off. Meters stand at the
busbars, the feeder heads, generators of 1 MW or more, and a seventh of the other stations. Half of
each one's variance is a constant error. SimBench (simbench.de) is read from its package.

Every quarter of an hour is estimated, in AC with a model error of 10%. These figures are over five
draws of days, meters and errors. They give the 95% bands of voltages and loadings that hold while
`good`, the error of unmetered loads, the alarms that are true, and the losses that are found:

    Forecast   Grid           `good`  Voltages  Loadings  Loads   Alarms  Losses
    profiles   MV rural       99.6%   96%       96%       10 kW   99.8%   96%
               MV semi-urban  99.3%   98.8%     96%       8 kW    99.9%   99%
               LV rural       98.2%   98%       89%       0.3 kW  97%     104%
               LV semi-urban  98.9%   95%       90%       0.8 kW  98%     102%
    shapes     MV rural       100%    97%       99%       20 kW   99.7%   96%
               LV semi-urban  95.8%   95%       86%       3.7 kW  91%     104%
    household  MV rural       100%    98.8%     99%       68 kW   99.2%   99%
               LV semi-urban  100%    98%       98%       2.8 kW  99%     101%

The profiles are each station's mean for that month, kind of day and quarter of an hour, with its
real spread. They come from the same year as the truth, which flatters them. The shapes are the
built-in ones, with each unit's yearly energy. The LV semi-urban grid has heat pumps, car chargers
and batteries, which get `flat`. Limits are set so that a tenth of all voltages and loadings are
past them. Agents give the same estimates and verdicts as one process.
"""

import argparse
import copy
import functools
import logging
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from edgebp import Reading, Series
from edgebp.formats.forecast import read_forecast
from edgebp.measurement.models import AC
from edgebp.quality.limits import Limits
from harness.distribution import distribution
from harness.pandapower_nets import at_end, injections, metered_ends
from harness.simulated import WatchedFleet

CODES = "1-MV-rural--2-sw", "1-MV-semiurb--1-sw", "1-LV-semiurb4--2-sw", "1-LV-rural2--1-sw"
PERCENT, STEP_S, A_DAY = 10, 900, 96
OPTIONS = {"zero_injection": True, "model_error": PERCENT}
SURE = 0.95


class Truth(NamedTuple):
    time_s: float
    readings: list
    voltages_pu: np.ndarray
    loadings_percent: np.ndarray  # NaN for a switch
    injections_mw: np.ndarray
    loss_mw: float


@functools.cache
def _year(code):
    """Return the quarter hours of the year, and each table's injections in them, by column."""
    from simbench import get_absolute_values

    world = distribution(code, PERCENT)
    net = copy.copy(world.net)
    net["profiles"] = world.profiles
    found = get_absolute_values(net, profiles_instead_of_study_cases=True)
    found = {key: frame for key, frame in found.items() if frame.size}
    return pd.date_range("2016-01-01", periods=len(found["load", "p_mw"]), freq="15min"), found


class Thin:
    """A grid, a seeded choice of meters and of days, and the truth at every `stride`th step."""

    def __init__(self, code, seed, stride=1):
        self.code, self._rng = code, np.random.default_rng(seed)
        self._world = copy.copy(distribution(code, PERCENT))
        self.net, self.grid = self._world.net, self._world.grid
        first = A_DAY * int(self._rng.integers(360))
        self._steps = np.arange(first, first + 2 * A_DAY, stride)
        stations = sorted(self._world._stations - set(self.net.ext_grid.bus))
        self.metered = {*self._rng.choice(stations, len(stations) // 7, replace=False).tolist()}
        self.metered |= set(self.net.sgen.bus[self.net.sgen.p_mw >= 1])
        self.unmetered = [self.grid.position[bus] for bus in stations if bus not in self.metered]
        self._biases = {}
        self.truths = list(self._truths())

    def _truths(self):
        when, profiles = _year(self.code)
        true = self._world._true = copy.deepcopy(self._world._true)
        true.load["scaling"] = true.sgen["scaling"] = 1.0
        numbers = [bus.number for bus in self.grid.buses]
        for step in self._steps:
            for (table, column), frame in profiles.items():
                true[table][column] = frame.loc[step]
            self._world._solve()
            powers, time_s = injections(true), when[step].timestamp()
            loadings = {
                f"{table} {index}": percent
                for table in ("line", "trafo")
                for index, percent in true[f"res_{table}"].loading_percent.items()
            }
            yield Truth(
                time_s,
                [self._read(each, time_s) for each in self._exact(true, powers)],
                true.res_bus.vm_pu.reindex(numbers).to_numpy(),
                np.array([loadings.get(branch.id, np.nan) for branch in self.grid.branches]),
                np.array([powers.get(bus, 0j).real for bus in numbers]),
                true.res_line.pl_mw.sum() + true.res_trafo.pl_mw.sum(),
            )

    def _exact(self, true, powers):
        bars = set(true.trafo.lv_bus)
        couplers = true.switch[(true.switch.et == "b") & true.switch.closed]
        for _ in range(3):
            bars |= {*couplers.bus[couplers.element.isin(bars)]}
            bars |= {*couplers.element[couplers.bus.isin(bars)]}
        for bus in sorted(self.metered | set(true.trafo.lv_bus)):
            yield Reading("voltage", bus, true.res_bus.vm_pu[bus])
        for bus in sorted(self.metered):
            yield Reading("injection", bus, powers[bus].real)
            yield Reading("q_injection", bus, powers[bus].imag)
        places = {branch.id: at for at, branch in enumerate(self.grid.branches)}
        for table, index, side, bus, result in metered_ends(true):
            at = places[f"{table} {index}"]
            if table == "line" and bus in bars and self.grid.branches[at].in_service:
                yield at_end(self.grid, "flow", at, bus, result[f"p_{side}_mw"], None)
                yield at_end(self.grid, "q_flow", at, bus, result[f"q_{side}_mvar"], None)

    def _read(self, exact, time_s):
        least = 2e-3 if "MV" in self.code else 5e-5
        std = 0.003 if exact.kind == "voltage" else max(least, 0.01 * abs(exact.value))
        place = {"to_bus": exact.to_bus, "circuit": exact.circuit}
        bias = self._biases.setdefault((exact.kind, exact.bus, *place.values()), self._rng.normal())
        value = exact.value + std * (bias + self._rng.normal()) / 2**0.5
        return Reading(exact.kind, exact.bus, value, std, time=time_s, **place)

    def forecast(self, kind, folder):
        """Return a forecast's source: a file of `profiles` or of `shapes`, or a shape's name."""
        if kind == "household":
            return kind
        path = Path(folder, f"{kind}.csv")
        (self._profiles() if kind == "profiles" else self._shapes()).to_csv(path, index=False)
        return path

    def _units(self):
        """Yield each table's kind and its units' injections, with their buses and groups."""
        for (table, column), frame in _year(self.code)[1].items():
            units = self.net[table]
            groups = units.profile.str[:2] if table == "sgen" else pd.Series(table, units.index)
            kind = "injection" if column == "p_mw" else "q_injection"
            yield kind, frame * (1 if table == "sgen" else -1), units.bus, groups

    def _profiles(self):
        """Each unit's mean for that month, kind of day and quarter hour, with its real spread."""
        when, tables = _year(self.code)[0], []
        months = np.flatnonzero(when.month.isin(when.month[self._steps]))
        when, steps = when[months], months.searchsorted(self._steps)
        for kind, frame, buses, groups in self._units():
            frame = frame.iloc[months].T.groupby([buses, groups]).sum().T
            alike = [when.month, when.dayofweek >= 5, when.hour, when.minute]
            mean = frame.groupby(alike).transform("mean")
            std = ((frame - mean) ** 2).groupby([when.month, when.hour]).transform("mean") ** 0.5
            for bus, group in frame.columns:
                own = {"time": when[steps], "kind": kind, "bus": bus, "group": group}
                figures = {"value": mean[bus, group], "std": std[bus, group]}
                tables.append(own | {k: each.to_numpy()[steps] for k, each in figures.items()})
        table = pd.concat(map(pd.DataFrame, tables))
        # SimBench's generators and batteries give no reactive power.
        idle = table[~table.bus.isin(self.net.load.bus)].drop_duplicates(["time", "bus"])
        return pd.concat([table, idle.assign(kind="q_injection", value=0.0, std=0.0)])

    def _shapes(self):
        """What a billing system knows: each unit's type and its yearly energy."""
        rows, known = [], {"H0": "household", "G": "business", "L": "farm", "PV": "solar"}
        known |= {"WP": "wind", "lv": "household", "mv": "household"}
        for (table, column), frame in _year(self.code)[1].items():
            for index, unit in self.net[table].iterrows() if column == "p_mw" else ():
                fitting = (name for start, name in known.items() if unit.profile.startswith(start))
                shape = next(fitting, "flat")
                if table == "sgen" and shape not in ("solar", "wind"):
                    shape = "solar" if shape == "household" else "wind"
                rows.append((unit.bus, shape, abs(frame[index].sum()) / 4))
        return pd.DataFrame(rows, columns=["bus", "shape", "energy_mwh"])

    def in_one_process(self, forecast):
        readings = [reading for truth in self.truths for reading in truth.readings]
        for step in Series(self.grid, readings, model="ac", forecast=forecast, **OPTIONS):
            yield step.estimate.to_json() | {"verdict": step.audit.verdict}

    def among_agents(self, forecast, agents):
        """Yield a fleet's result for each time, to which its wall clocks are set."""
        forecast = read_forecast(forecast, self.grid)
        fleet = WatchedFleet(self.grid, agents, model=AC, forecast=forecast, **OPTIONS)
        for truth in self.truths:
            fleet.set_clocks(truth.time_s)
            fleet.give(*truth.readings)
            yield fleet.after(2.0)

    def limits(self):
        """Return limits that a tenth of the true voltages and loadings are past."""
        voltages = np.nanquantile([t.voltages_pu for t in self.truths], [0.05, 0.95])
        loading = np.nanquantile([t.loadings_percent for t in self.truths], 0.9)
        return Limits(tuple(voltages.tolist()), float(loading))

    def tally(self, results):
        """Return pairs of counts, which add up over runs: how many did, and of how many."""
        limits, counts = self.limits(), {}

        def count(name, did, of=True):
            of = np.broadcast_to(of, np.shape(did))
            counts[name] = counts.get(name, 0) + np.array([np.sum(did * of), np.sum(of)])

        for truth, result in zip(self.truths, results, strict=True):
            count("good", result["verdict"] == "good")
            count("settling", result["verdict"] == "settling")
            if result["verdict"] != "good":
                continue
            limits.apply(self.grid, result)

            def column(key, table="buses", result=result):
                return np.array([row[key] for row in result[table]], dtype=float)

            errors = np.abs(column("voltage_pu") - truth.voltages_pu)
            count("voltage bands", errors < 1.96 * column("std_pu"), ~np.isnan(errors))
            count("steps 5 sigma off", np.any(errors > 5 * column("std_pu")))
            errors = np.abs(column("loading_percent", "branches") - truth.loadings_percent)
            bands = 1.96 * column("loading_std_percent", "branches")
            count("loading bands", errors < bands, truth.loadings_percent > 0.5)
            errors = np.abs(column("injection_mw") - truth.injections_mw)[self.unmetered]
            count("load bands", errors < 1.96 * column("injection_std_mw")[self.unmetered])
            count("load kW²", (1e3 * errors) ** 2)
            overloaded = truth.loadings_percent > limits.loading_percent
            for chances, true in (
                (column("low_voltage_probability"), truth.voltages_pu < limits.voltage_pu[0]),
                (column("high_voltage_probability"), truth.voltages_pu > limits.voltage_pu[1]),
                (column("overload_probability", "branches"), overloaded),
            ):
                count("sure and true", true, chances > SURE)
                count("found surely", chances > SURE, true)
            losses = [np.nansum(column("loss_mw", "branches")), truth.loss_mw]
            counts["losses"] = counts.get("losses", 0) + np.array(losses)
        return counts


def figures(code, seeds, kind="profiles", agents=0, stride=1):
    """Return each share over those seeds, and the error of unmetered loads."""
    total = {}
    for seed in seeds:
        world = Thin(code, seed, stride)
        with tempfile.TemporaryDirectory() as folder:
            source = world.forecast(kind, folder)
            results = world.among_agents(source, agents) if agents else world.in_one_process(source)
            for name, pair in world.tally(results).items():
                total[name] = total.get(name, 0) + pair
    found = {name: did / of if of else np.nan for name, (did, of) in total.items()}
    found["load kW"] = found.pop("load kW²") ** 0.5
    return found | {"sure": total["sure and true"][1]}


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    parser = argparse.ArgumentParser()
    for name, default in {"seeds": 5, "agents": 0, "stride": 1}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--forecast", default="profiles")
    parser.add_argument("codes", nargs="*", default=CODES)
    given = parser.parse_args()
    for code in given.codes:
        found = figures(code, range(given.seeds), given.forecast, given.agents, given.stride)
        print(code, ", ".join(f"{k} {v:.4g}" for k, v in found.items()), flush=True)
