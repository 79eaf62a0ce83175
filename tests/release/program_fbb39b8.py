"""A program that uses what release fbb39b8 added. It prints what it finds, and is never updated."""

import dataclasses
import json
import math
import tempfile
from pathlib import Path

import edgebp

found = {}


def public(value):
    """The names on an object that edgebp returns, though it may not export that object's class."""
    return dict.fromkeys(name for name in dir(value) if not name.startswith("_"))


def listed(array):
    return [None if math.isnan(value) else value for value in array.tolist()]


bank = edgebp.ShuntBank(name="C1", sections=1, mvar=(0.0, 4.0, 8.0))
changer = edgebp.TapChanger(bus=1, lowest=-1, position=0, tap=(0.985, 1.0, 1.015))
mill = edgebp.Bus(1, name="Mill", reference=True, base_kv=110.0)
weir = edgebp.Bus(2, name="Weir", load_mw=30.0, shunt_mvar=4.0, base_kv=20.0, shunt_banks=(bank,))
line = edgebp.Branch(1, 2, reactance_pu=0.3, name="T1", rating_mva=40.0, tap_changers=(changer,))
with tempfile.TemporaryDirectory() as folder:
    edgebp.save_grid(edgebp.Grid("feeder", 100.0, (mill, weir), (line,)), Path(folder, "a.json"))
    grid = edgebp.load_grid(Path(folder, "a.json"))
found["places"] = [grid.find_bus("Weir"), grid.find_branch("Mill", "Weir", circuit="T1")]

estimator = edgebp.Estimator(grid, model="ac", lifetime_s=math.inf)
spare = edgebp.Reading("flow", "Mill", 29.0, 2.0, to_bus="Weir", meter="spare")
for reading in (
    edgebp.Reading("tap", "Mill", 1, to_bus="Weir"),
    edgebp.Reading("shunt", "Weir", 2),
    edgebp.Reading("voltage", "Mill", 1.02, 0.001),
    edgebp.Reading("voltage", "Weir", 1.015, 0.001),
    edgebp.Reading("flow", "Mill", 30.0, 0.5, to_bus="Weir"),
    spare,
):
    estimator.feed(reading)
estimator.withdraw(spare)
estimate, audit = estimator.estimate(), estimator.audit()
arrays = "injections_mw injection_stds_mw injections_observable loadings_percent"
arrays += " loadings_observable injections_mvar injection_stds_mvar injections_mvar_observable"
arrays += " voltages_kv currents_a to_currents_a"
found["ac"] = {name: listed(getattr(estimate, name)) for name in arrays.split()}
found["columns"] = [dict.fromkeys(table.columns) for table in estimate.to_pandas()]

grid = edgebp.load_grid("ieee14")
estimator = edgebp.Estimator(grid)
readings = edgebp.read_readings("examples/readings.csv", grid)
values, stds = zip(*((reading.value, 2 * reading.std) for reading in readings), strict=True)
estimator.scan(readings).feed(values, stds=stds)
found["scan"] = estimator.estimate().to_json()

estimator = edgebp.Estimator(grid)
for reading in edgebp.read_readings("examples/bad-reading.csv", grid):
    estimator.feed(reading)
audit = estimator.audit()
found["audit"] = [audit.verdict, public(audit), public(audit.bad_data[0])]
found["diagnosis"] = public(audit.diagnosis[0])

advice = edgebp.advise(grid, edgebp.read_readings("examples/few-meters.csv", grid), model="dc")
found["advice"] = {"unobservable": list(advice.unobservable), "add": len(advice.add)}
for field in dataclasses.fields(advice):
    entries = getattr(advice, field.name)
    if isinstance(entries, list | tuple) and entries and dataclasses.is_dataclass(entries[0]):
        found["advice"][f"an entry of {field.name}"] = public(entries[0])

grid = edgebp.load_grid("examples/valley/valley.m")
files = {"points": "examples/valley/points.csv", "good_quality": (), "missing": ()}
series = edgebp.Series(grid, "examples/valley/day.csv", model="ac", **files)
found["series"] = [[step.time, step.label, step.audit.verdict] for step in series]
found["episodes"] = [
    [e.worst.reading.meter, series.label(e.start)] for e in series.bad_data if e.led
]
found["names"] = [public(series), public(estimate)]

print(json.dumps(found))
