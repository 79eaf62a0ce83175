"""Agents whose messages are well formed but wrong, and a monitor that is to name them.

python -m harness.liars [--model ac] [--model-error 5] [--resolution 0.25]  # each in turn, and none
python -m harness.liars agent FILE                                          # a real one

Each of 14 simulated agents in turn makes its messages 10% off, while loads drift. Each is named
after 4 s, in DC and in AC. In ten minutes of trips, load steps and failing agents, none is named.
"""

import argparse
import asyncio
import math
import sys
from dataclasses import replace

from edgebp import load_grid
from edgebp.cli import main as edgebp
from edgebp.emulation import scenario
from edgebp.emulation.fleet import SimulatedFleet
from edgebp.emulation.orchestrator import Emulation
from edgebp.measurement.models import MODELS
from edgebp.measurement.prior import Prior
from edgebp.monitor.check.checker import FleetChecker
from edgebp.monitor.dashboard.live import CHECK_S
from edgebp.monitor.view import FleetView
from edgebp.protocol.plan import Plan, Rules
from edgebp.protocol.wire import codec
from edgebp.protocol.wire.messages import BeliefMessage
from edgebp.protocol.wire.topics import Topic

TURN_S = 20.0  # for each liar, of which it lies for the first half


def ten_percent_off(message):
    return message._replace(means=(1.1 * message.means[0], *message.means[1:]))


def tamper(network, liar, lie=ten_percent_off):
    """From now on, whoever `liar()` names tells that lie in each belief message."""
    publish = network.publish

    def publish_a_lie(publication, sender=None):
        if sender and sender == liar() and Topic.parse(publication.topic).channel == "bp":
            message = codec.decode(publication.payload)
            if isinstance(message, BeliefMessage):
                publication = publication._replace(payload=codec.encode(lie(message)))
        publish(publication, sender)

    network.publish = publish_a_lie


def play(
    name, model="dc", duration_s=None, liar_at=lambda time_s: None, seed=0, model_error=0, **rules
):
    """A scenario among 14 simulated agents. Gives each round's time and what the monitor found."""
    grid = load_grid("ieee14")
    agents = Plan(Prior(grid)).area_named
    timeline = scenario.Scenario(name).timeline(
        grid, seed, MODELS[model], lambda: agents, losses=bool(model_error)
    )
    timeline = replace(timeline, duration_s=duration_s or timeline.duration_s)
    prior = Prior(grid, timeline.history, model=MODELS[model], model_error=model_error)
    plan = Plan(prior, rules=Rules(**rules))
    fleet, view, rounds = SimulatedFleet(plan, 1.0), FleetView(plan), []
    network, checker = fleet.network, FleetChecker(view)
    for listener in view, checker:
        network.listeners.append(lambda heard, to=listener: to.receive(*heard[:2], network.now))

    def observe(snapshot):
        if snapshot.time_s >= (rounds[-1][0] if rounds else 0) + CHECK_S:
            rounds.append((snapshot.time_s, checker.round(network.now)()))

    emulation = Emulation(plan, timeline, fleet, observers=[observe])
    tamper(network, lambda: liar_at(emulation.time_s))

    async def run():
        await fleet.open()
        await emulation.run()

    asyncio.run(run())
    return rounds


def named(found):
    return {each.agent for each in found.diagnosis if each.cause == "agent"}


def each_in_turn(model, names, **options):
    """For each, the seconds until it was named; and any agent that was named out of its turn."""

    def turn(time_s):
        number, since_s = divmod(time_s - TURN_S / 2, TURN_S)
        return (names[int(number)] if 0 <= number < len(names) else None), since_s

    def liar_at(time_s):
        name, since_s = turn(time_s)
        return name if since_s < TURN_S / 2 else None

    took_s, wronged = dict.fromkeys(names, math.inf), set()
    for time_s, found in play("live", model, TURN_S * len(names), liar_at, **options):
        name, since_s = turn(time_s)
        wronged |= named(found) - {name}
        if name in named(found):
            took_s[name] = min(took_s[name], since_s)
    return took_s, wronged


def main():
    if sys.argv[1:2] == ["agent"]:
        encode = codec.encode
        codec.encode = lambda m: encode(ten_percent_off(m) if isinstance(m, BeliefMessage) else m)
        return edgebp(sys.argv[1:])
    parser = argparse.ArgumentParser()
    parser.add_argument("--model", default="dc")
    parser.add_argument("--model-error", type=int, default=0)
    parser.add_argument("--resolution", type=float, default=0.0)
    model = (options := vars(parser.parse_args())).pop("model")
    took_s, wronged = each_in_turn(model, [f"bus{number}" for number in range(1, 15)], **options)
    print(f"named after {min(took_s.values()):.1f} to {max(took_s.values()):.1f} s", flush=True)
    played_s = 0.0
    for seed, name in enumerate(["events"] * 5 + ["faults"] * 2):
        rounds = play(name, model, seed=seed, bad_data=["flag", "reject"][seed % 2], **options)
        wronged = wronged.union(*(named(found) for _, found in rounds))
        played_s += rounds[-1][0]
    print(f"sound agents named, then and in {played_s:.0f} s of events: {sorted(wronged)}")
    return bool(wronged) or max(took_s.values()) > 10


if __name__ == "__main__":
    sys.exit(main())
