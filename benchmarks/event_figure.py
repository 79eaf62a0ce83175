"""Draw docs/figures/event.png: one flow and the verdict, as a load steps on IEEE 14."""

import argparse
from itertools import groupby
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from edgebp import Estimator
from edgebp.monitor.plot import save
from harness.moving import MovingGrid

BUS, STEP_MW, SHOWN = 3, 30, (2, 3, 1)
STEP_S, BEFORE_S, AFTER_S, SAMPLE_S = 30.0, 3.0, 7.0, 0.02
COLOURS = {"good": "#b5dfb9", "settling": "#fbd98b", "suspect": "#f3a9a4"}


def play(seed):
    """Gives the samples, and the time of the first scan that plainly shows the step."""
    world = MovingGrid(14, seed)
    estimator, line = Estimator(world.grid), world.ends.index(SHOWN)
    loads = world.loads.copy()
    loads[world.grid.position[BUS]] += STEP_MW
    after = world.truth(loads=loads)
    scans = world.scans(STEP_S + AFTER_S)
    looks = [(float(time), 0) for time in STEP_S + np.arange(-BEFORE_S, AFTER_S, SAMPLE_S)]
    samples = []
    for time, bus in sorted(scans + looks):
        values = after if time >= STEP_S else world.normal
        if bus:
            for reading in world.scan(values, time, bus):
                estimator.feed(reading)
        else:
            estimate = estimator.estimate(time)
            flow = values["flow", *SHOWN], estimate.flows_mw[line], estimate.flow_stds_mw[line]
            samples.append((time - STEP_S, *flow, estimator.audit().verdict))
    showing = {key[1] for key in world.moved(world.normal, after) if key[0] != "angle"}
    return samples, min(time - STEP_S for time, bus in scans if time >= STEP_S and bus in showing)


def draw(samples, first_sign_s):
    times, truth, flows, stds = np.array([sample[:4] for sample in samples]).T
    figure = Figure(figsize=(8, 4), layout="constrained")
    chart, strip = figure.subplots(2, sharex=True, height_ratios=[8, 1])
    band = flows - 1.96 * stds, flows + 1.96 * stds
    chart.step(times, truth, "k--", where="post", linewidth=1, label="true flow", zorder=3)
    chart.step(times, flows, where="post", label="estimate")
    chart.fill_between(times, *band, step="post", alpha=0.25, linewidth=0, label="its 95% band")
    chart.set(ylabel=f"flow {SHOWN[0]}-{SHOWN[1]} (MW)", xlim=(times[0], times[-1]))
    chart.set_title(f"IEEE 14: the load at bus {BUS} rises by {STEP_MW} MW")
    chart.grid(alpha=0.3)
    chart.legend(loc="upper left", frameon=False)
    chart.annotate(
        "the first reading\nof the change arrives",
        (first_sign_s, truth[0]),
        (30, -32),
        textcoords="offset points",
        arrowprops={"arrowstyle": "->"},
    )
    chart.set_ylim(bottom=min(truth[0] - 6, band[0].min() - 1))
    for verdict, run in groupby(samples, key=lambda sample: sample[-1]):
        span = [sample[0] for sample in run]
        strip.axvspan(span[0], span[-1] + SAMPLE_S, color=COLOURS[verdict], linewidth=0)
        strip.text(np.mean(span), 0.5, verdict, ha="center", va="center")
    strip.set(yticks=[], xlabel="seconds after the step")
    strip.set_ylabel("verdict", rotation=0, ha="right", va="center")
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.event_figure", description=__doc__)
    parser.add_argument("--out", type=Path, default="docs/figures/event.png")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    save(draw(*play(args.seed)), args.out)
