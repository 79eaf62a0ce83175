"""A program written against release fb43608. It prints what it finds, and is never updated."""

import json
import math

import edgebp
from edgebp.grid.build import Case, Table, build_grid

found = {}

buses = [{"bus_i": 1, "type": 3, "Vm": 1}, {"bus_i": 5, "type": 1, "Pd": 30, "Vm": 1}]
case = Case(
    "feeder.txt",
    100.0,
    Table.of("bus", buses),
    Table.of("gen", [{"bus": 1, "Pg": 30, "Vg": 1, "status": 1}]),
    Table.of("branch", [{"fbus": 1, "tbus": 5, "x": 0.1, "ratio": 0.95, "status": 1}]),
)
by_hand = (edgebp.Bus(1, reference=True), edgebp.Bus(5, load_mw=30))
for grid in (
    build_grid("imported", case),
    edgebp.Grid("by hand", 100.0, by_hand, (edgebp.Branch(1, 5, reactance_pu=0.1),)),
):
    estimator = edgebp.Estimator(grid)
    estimator.feed(edgebp.Reading("flow", 1, 28.0, 1.0, to_bus=5, meter="spare"))
    found[grid.name] = estimator.estimate().to_json()

grid = edgebp.load_grid("ieee14")
arrays = "angles_deg angle_stds_deg angles_observable flows_mw flow_stds_mw flows_observable"
in_ac = "voltages_pu voltage_stds_pu voltages_observable flows_mvar flow_stds_mvar"
in_ac += " flows_mvar_observable losses_mw losses_mvar"
for model, file, names in (
    ("dc", "bad-reading", arrays),
    ("ac", "ac-readings", f"{arrays} {in_ac}"),
):
    estimator = edgebp.Estimator(grid, model=model, bad_data="reject", lifetime_s=math.inf)
    for reading in edgebp.read_readings(f"examples/{file}.csv", grid):
        estimator.feed(reading)
    estimate, audit = estimator.estimate(), estimator.audit()
    found[model] = {name: getattr(estimate, name).tolist() for name in names.split()}
    found[model] |= {
        "converged": estimate.converged,
        "test": [audit.chi_square, audit.degrees_of_freedom, audit.p_value],
        "bad": [each.reading.row for each in audit.bad_data],
        "residuals": [
            [each.reading.kind, each.std, each.difference, each.normalized, each.rejected]
            for each in audit.residuals
        ],
    }

readings = edgebp.read_readings("examples/readings.csv", grid)
estimator = edgebp.Estimator(grid)
estimator.scan(readings).feed([1.02 * reading.value for reading in readings])
found["scan"] = estimator.estimate().to_json()

try:
    estimator.feed(edgebp.Reading("injection", 99, 1.0, 1.0))
except edgebp.InputError as error:
    found["error"] = isinstance(error, edgebp.EdgebpError)

print(json.dumps(found))
