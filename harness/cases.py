"""Seeded grids and readings that are as awkward as real ones, or more."""

import csv

from edgebp.analysis.estimator import Estimator
from edgebp.grid.network import Branch, Bus, Grid
from edgebp.measurement.reading import Reading
from harness import oracle

# The powers of ten between which a set's variances are drawn.
VARIANCE_RANGES = [(0, 0), (-12, -12), (-4, 2), (-12, 4), (-12, 60)]


def fed(grid, readings, **options):
    estimator = Estimator(grid, **options)
    for reading in readings:
        estimator.feed(reading)
    return estimator


def random_grid(rng, most_buses=16):
    numbers = rng.sample(range(1, 500), rng.randint(2, most_buses))
    buses = tuple(
        Bus(
            number,
            reference=rng.random() < (0.9 if position == 0 else 0.07),
            angle_deg=rng.uniform(-10, 10),
            load_mw=rng.choice([0, rng.uniform(-40, 40)]),
            shunt_mw=rng.choice([0, 0, 0, 2.5]),
        )
        for position, number in enumerate(numbers)
    )
    ends = [(bus, rng.choice(numbers[:i])) for i, bus in enumerate(numbers) if i]
    ends = [pair for pair in ends if rng.random() < 0.95]
    ends += [rng.sample(numbers, 2) for _ in range(rng.randint(0, len(numbers) * 2 // 3))]
    branches = tuple(
        Branch(
            *pair,
            reactance_pu=10 ** rng.uniform(-3, -0.3) * (-1 if rng.random() < 0.03 else 1),
            tap=rng.choice([1.0, 1.0, rng.uniform(0.9, 1.1)]),
            shift_deg=rng.choice([0.0] * 5 + [rng.uniform(-5, 5)]),
            in_service=rng.random() < 0.92,
        )
        for pair in ends
    )
    return Grid("random", 100.0, buses, branches)


def meter_places(grid):
    """The fields of a Reading that say where it is, for every place that a meter can be."""
    places = [{"kind": k, "bus": bus.number} for bus in grid.buses for k in ("injection", "angle")]
    for branch, circuit in zip(grid.branches, grid.circuits, strict=True):
        for bus, to_bus in ((branch.from_bus, branch.to_bus), (branch.to_bus, branch.from_bus)):
            places.append({"kind": "flow", "bus": bus, "to_bus": to_bus, "circuit": circuit})
    return places


def random_readings(rng, grid):
    """Any share of the meters, some of them doubled, reading values that need not agree."""
    share, angles = rng.choice([0, 0.2, 0.4, 0.7, 1]), rng.choice([0, 0.2, 1])
    low, high = rng.choice(VARIANCE_RANGES)
    return [
        Reading(
            **place,
            value=rng.uniform(-30, 30),
            std=10 ** (rng.uniform(low, high) / 2),
            meter=meter,
        )
        for place in meter_places(grid)
        if rng.random() < share * (angles if place["kind"] == "angle" else 1)
        for meter in ["", "spare"][: 1 + (rng.random() < 0.1)]
    ]


def measured(grid, places, std=1.0, rng=None):
    """Readings of the grid file's power flow, with noise if there is a generator to draw it."""
    network = oracle.Network(grid, {i for i, b in enumerate(grid.branches) if b.in_service})
    flow, readings = network.power_flow(), []
    for number, place in enumerate(places, 1):
        branch = oracle.branch_of(grid, Reading(**place, value=0)) if "to_bus" in place else None
        value = float(oracle.evaluate(network.row(place["kind"], place["bus"], branch), flow))
        noise = rng.gauss(0, std) if rng else 0
        readings.append(Reading(**place, value=value + noise, std=std, row=number))
    return readings


def scada(grid, std=1.0, rng=None):
    """Every injection, and every flow at both ends."""
    return measured(grid, [p for p in meter_places(grid) if p["kind"] != "angle"], std, rng)


def random_breaker(rng, grid):
    place = rng.choice([place for place in meter_places(grid) if place["kind"] == "flow"])
    return Reading(**place | {"kind": "breaker"}, value=rng.choice([0, 1]))


def write_readings(folder, readings):
    columns = "kind", "bus", "to_bus", "circuit", "value", "std"
    with (folder / "readings.csv").open("w", newline="") as file:
        csv.writer(file).writerows([columns, *([getattr(r, c) for c in columns] for r in readings)])
    return folder / "readings.csv"
