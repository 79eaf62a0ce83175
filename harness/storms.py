"""Seeded storms of every fault at once, on the simulated network."""

from edgebp.emulation.network import Conditions
from edgebp.protocol.wire.topics import Publication

FAULTS = "kkkssffbbcjg"  # kill, start, freeze, broker, cut, jump of the clock, garbage


class Storm:
    """The fleet has yet to start."""

    def __init__(self, rng, fleet):
        self.rng, self.fleet, self.names = rng, fleet, list(fleet.plan.area_named)
        fleet.conditions = Conditions(
            delay_s=(0, rng.choice([0.001, 0.02, 0.1])),
            loss=rng.choice([0, 0, 0.05, 0.2]),
            duplication=rng.choice([0, 0.2]),
        )
        self.broker_up = True

    def begin(self):
        rng, fleet = self.rng, self.fleet
        self.broker_up = rng.random() < 0.8
        if not self.broker_up:
            fleet.kill_broker()
        for name in rng.sample(self.names, len(self.names)):
            if rng.random() < 0.9:
                fleet.start(name)
                fleet.run(fleet.now + rng.uniform(0, 0.1))

    def running(self):
        return [name for name, device in self.fleet.devices.items() if device.backlog is None]

    def strike(self, fault, name):
        rng, fleet = self.rng, self.fleet
        device = fleet.devices.get(name)
        match fault:
            case "k":
                neighbours = fleet.plan.tree[fleet.plan.area_named[name]]
                for each in [name, *(fleet.plan.name[a] for a in neighbours if rng.random() < 0.3)]:
                    fleet.kill(each, will=rng.random() < 0.5)
            case "s":
                fleet.start(rng.choice([n for n in self.names if n not in fleet.devices] or [name]))
            case "f" if device:
                fleet.freeze(name) if device.backlog is None else fleet.thaw(name)
            case "b":
                self.broker_up = not self.broker_up or rng.random() < 0.5
                fleet.start_broker() if self.broker_up else fleet.kill_broker()
            case "c" if fleet.cut_off:
                fleet.mend_bridge()
            case "c":
                fleet.cut_off = [each for each in self.names if rng.random() < 0.5]
            case "j" if device:
                device.clock_offset_s = rng.uniform(-1e9, 1e9)
            case "g":
                channel = rng.choice(["bp/bus1", "reading", "status", "breaker"])
                topic = f"edgebp/{fleet.plan.grid.name}/{channel}/{name}"
                fleet.publish(Publication(topic, b"\x93?"))

    def calm(self):
        if not self.broker_up:
            self.fleet.start_broker()
        if self.fleet.cut_off:
            self.fleet.mend_bridge()
