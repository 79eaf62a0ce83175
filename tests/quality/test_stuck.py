"""A stuck meter in a live estimate, in one process and among agents."""

from dataclasses import replace

import pytest

from harness.moving import key_of
from harness.trials import Bench, Setup

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")  # PYPOWER's
FLOW = "flow", 9, 14, 1
REASON = "Readings at bus 9 repeat to the digit, and are left out as stuck."


class Sticking(Bench):
    """Every substation scans each second, and from the tenth scan one meter repeats itself."""

    def __init__(self, agents):
        super().__init__(Setup(agents=agents))
        self.time, self.stuck_at = 0, None
        self.run(10)
        self.stuck_at = self.normal[FLOW] + 0.1

    def run(self, seconds):
        for _ in range(seconds):
            self.time += 1
            readings = [r for b in range(1, 15) for r in self.scan(self.normal, self.time, b)]
            self.feed([self._stuck(reading) for reading in readings], self.time)
        if self.fleet:
            return self.fleet.after(0.5)
        return self.estimator.audit().to_json()

    def _stuck(self, reading):
        is_it = (reading.kind, reading.bus, reading.to_bus, reading.circuit) == FLOW
        if is_it and self.stuck_at:
            return replace(reading, value=self.stuck_at, lifetime_s=10)
        return reading


@pytest.mark.parametrize("agents", [0, 3])
def test_it_is_named_and_fades_while_the_verdict_stays_good_and_returns_with_its_noise(agents):
    bench = Sticking(agents)
    assert bench.run(4)["reasons"] == []
    result = bench.run(8)
    assert (result["verdict"], result["reasons"]) == ("good", [REASON])
    (row,) = (row for row in result["readings"] if key_of(row) == FLOW)
    assert row["std"] > 2 * bench.std[FLOW]
    (cause,) = bench.diagnosis()
    assert (cause["bus"], cause["to_bus"]) == (9, 14) and "stuck" in cause["text"]

    bench.stuck_at = None
    assert (bench.run(1)["reasons"], bench.diagnosis()) == ([], [])


def test_it_is_still_stuck_after_its_last_reading_has_expired_and_its_agent_has_restarted():
    bench = Sticking(3)
    assert FLOW not in map(key_of, bench.run(17)["readings"])
    name = bench.fleet.plan.name[bench.fleet.plan.area_of[9]]
    bench.fleet.start(name)
    assert bench.run(2)["reasons"] == [REASON]
    assert [key_of(row) for row in bench.fleet.estimate(name)["stuck"]] == [FLOW]
