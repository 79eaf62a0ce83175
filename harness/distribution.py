"""SimBench's grids and the IEEE European LV feeder, with what meters on them would read.

The truth is pandapower's power flow. SimBench (simbench.de) is under the Open Database License, so
its grids are read from the `simbench` package and none is committed.

On five SimBench grids and that feeder, noise-free readings give the truth within 1e-7 p.u. if
pandapower's switches are 1e-6 p.u. too. Against its ideal switches, the HV grids are 5e-6 p.u. off.
Noisy readings at a tenth to all of the places are `good`, with every voltage within 4 standard
deviations.
"""

import copy
import functools
import math
import os
import pickle
from dataclasses import replace
from importlib.metadata import version

import numpy as np
import pandapower as pp

from edgebp import Reading, from_pandapower
from harness.needs import ROOT
from harness.pandapower_nets import at_end, injections, metered_ends

EUROPEAN_LV = "European LV"
METERINGS = "full", "stations", "sparse"
_UNCERTAIN = (
    *(("line", column, 1.0) for column in ("length_km", "c_nf_per_km")),
    *(("trafo", column, 1.0) for column in ("vk_percent", "vkr_percent")),
    ("trafo", "vn_lv_kv", 0.2),
)


@functools.cache
def distribution(name, model_error=0):
    """Return the grid with that SimBench code, or the European LV feeder."""
    if name == EUROPEAN_LV:
        from pandapower.networks import ieee_european_lv_asymmetric

        return Distribution(ieee_european_lv_asymmetric(), model_error)
    return Distribution(_simbench_net(name), model_error)


def _simbench_net(code):
    """SimBench takes seconds to pick a grid out of its files, so each is kept in build/."""
    versions = "-".join(map(version, ("simbench", "pandapower", "pandas", "numpy")))
    path = ROOT / "build/simbench" / versions / f"{code}.pickle"
    if not path.exists():
        import simbench

        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(f".{os.getpid()}")  # Another process may be doing the same.
        draft.write_bytes(pickle.dumps(simbench.get_simbench_net(code)))
        draft.replace(path)
    return pickle.loads(path.read_bytes())


class Distribution:
    """A network whose loads are not those of its file. `net` is what a user would bring.

    The true lengths of its cables, and its transformers' figures, are `model_error` percent off.
    """

    def __init__(self, net, model_error=0):
        net.measurement = net.measurement[:0]
        self.profiles = net.pop("profiles", None)
        self.net, self.grid = net, from_pandapower(net)
        # pandapower fuses the buses of an ideal switch, and then has no flow for it.
        true = self._true = copy.deepcopy(net)
        true.sn_mva, couplers = self.grid.base_mva, true.switch.et == "b"
        kilovolts = true.bus.vn_kv[true.switch.bus[couplers]].to_numpy()
        true.switch.loc[couplers, "z_ohm"] = 1e-6 * kilovolts**2 / true.sn_mva
        for table, scaling in {"load": 0.7, "asymmetric_load": 0.7, "sgen": 0.4}.items():
            true[table]["scaling"] = scaling
        rng = np.random.default_rng(0)
        for table, column, share in _UNCERTAIN if model_error else ():
            errors = rng.normal(0, share * model_error / 100, len(true[table]))
            true[table][column] = true[table][column] * (1 + errors)
        self._solve("auto")
        tables, powers = ("load", "asymmetric_load", "sgen", "storage"), injections(true)
        self._stations = {bus for table in tables for bus in true[table].bus}
        self._std = 0.01 * np.abs([powers[bus] for bus in sorted(self._stations)]).mean()

    def _solve(self, init="results"):
        true = self._true
        options = {"max_iteration": 50, "numba": False, "switch_rx_ratio": 1e-12}
        pp.runpp(true, init=init, tolerance_mva=2e-9, **options)
        self.voltages_pu, self.angles_deg = true.res_bus.vm_pu, true.res_bus.va_degree

    def follow_profiles(self, steps):
        """Yield the grid as it is in each of so many quarter hours of SimBench's profiles."""
        from simbench import get_absolute_values

        moving = copy.copy(self)
        true = moving._true = copy.deepcopy(self._true)
        true["profiles"] = {name: table[:steps] for name, table in self.profiles.items()}
        values = get_absolute_values(true, profiles_instead_of_study_cases=True)
        true.load["scaling"] = true.sgen["scaling"] = 1.0
        for step in range(steps):
            for (table, column), frame in values.items():
                if frame.size:
                    true[table][column] = frame.loc[step]
            moving._solve()
            yield moving

    def readings(self, metering, rng, noise=None):
        """Return what the meters that `rng` chooses read, with noise if there is a second one.

        `full` has a meter on everything. `stations` has one on each source, transformer and load,
        and on a tenth of the rest. `sparse` has one on each source, and on a third of the rest.
        """
        found, share = [], {"full": 1.0, "stations": 0.1, "sparse": 1 / 3}[metering]
        for main, readings in self._sites():
            if rng.random() < share or main == "source" or (main and metering == "stations"):
                found += readings
        if noise is None:
            return found
        return [replace(each, value=noise.gauss(each.value, each.std)) for each in found]

    def _sites(self):
        """Yield what stands at each place, if anything that matters does, and its readings."""
        true, grid = self._true, self.grid
        sources, powers = set(true.ext_grid.bus), injections(true)
        for bus, power in powers.items():
            source = "source" * (bus in sources)
            yield source, [Reading("voltage", bus, self.voltages_pu[bus], 0.003)]
            pair = zip(("injection", "q_injection"), (power.real, power.imag), strict=True)
            yield source or bus in self._stations, [Reading(k, bus, v, self._std) for k, v in pair]
        places = {branch.id: at for at, branch in enumerate(grid.branches)}
        switches = true.res_switch[true.switch.et == "b"].to_dict("index")
        bays = (("switch", i, "from", int(true.switch.bus[i]), r) for i, r in switches.items())
        for table, index, side, bus, result in (*metered_ends(true), *bays):
            branch = places[f"{table} {index}"]
            pair = {"flow": result[f"p_{side}_mw"], "q_flow": result[f"q_{side}_mvar"]}
            if grid.branches[branch].in_service and not math.isnan(pair["flow"]):
                readings = [at_end(grid, k, branch, bus, v, self._std) for k, v in pair.items()]
                yield table == "trafo", readings
