"""What agents on the simulated network say of their estimates while the grid or the fleet moves."""

import json
from dataclasses import replace

import msgpack
import pytest

from edgebp import InputError, Reading, load_grid
from edgebp.emulation.network import Conditions
from edgebp.grid.network import Branch, Bus, Grid
from edgebp.measurement.ageing import Ageing
from edgebp.protocol.plan import Rules
from edgebp.protocol.wire.topics import Publication
from harness import oracle
from harness.cases import scada
from harness.moving import MovingGrid, key_of, sigmas
from harness.simulated import WatchedFleet
from harness.trials import Bench, Setup

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")  # PYPOWER's
IEEE14 = load_grid("ieee14")
READINGS = scada(IEEE14)
EXACT = oracle.solve(IEEE14, READINGS)


def verdicts(fleet):
    return {name: each.verdict for name, each in fleet.view.latest(fleet.now).items()}


def settled(readings=READINGS):
    fleet = WatchedFleet(IEEE14)
    fleet.give(*readings)
    assert fleet.after(2)["verdict"] == "good"
    return fleet


def branch(result, *ends):
    return next(row for row in result["branches"] if (row["bus"], row["to_bus"]) == ends)


def chain(length):
    """The reference feeds 10 MW to each other bus. Two circuits join the last two."""
    buses = (Bus(n, reference=n == 1, load_mw=10 * (n > 1)) for n in range(1, length + 1))
    starts = [*range(1, length), length - 1]
    return Grid("chain", 100.0, tuple(buses), tuple(Branch(n, n + 1, 0.01) for n in starts))


def test_an_event_stays_local():
    grid = chain(40)
    tripped = replace(grid, branches=(*grid.branches[:-1], Branch(39, 40, 0.01, in_service=False)))
    fleet = WatchedFleet(grid, 10, ageing=Ageing(), rules=Rules(bad_data="reject"))
    before, after = scada(grid, 0.1), scada(tripped, 0.1)
    for _ in range(12):
        fleet.give(*before)
        fleet.after(1)
    said, told = {name: set() for name in fleet.devices}, set()

    def note(sent):
        if "/bp/" in sent.topic and (fields := msgpack.unpackb(sent.payload))[1] == 0:
            told.update([sent.topic.rpartition("/")[2]] * any(fields[-1].get("news", ())))
        for name, verdict in verdicts(fleet).items():
            said[name].add(verdict)

    fleet.listeners.append(note)
    fleet.give(Reading("breaker", 40, 0, to_bus=39, circuit=2))
    for _ in range(3):
        fleet.after(1)
        fleet.give(*after)
    result = fleet.after(0.5)

    def agents(buses):
        return {fleet.plan.name[fleet.plan.area_of[bus]] for bus in buses}

    assert all("settling" in said[name] for name in agents(range(36, 41)))
    assert all(said[name] == {"good"} for name in agents(range(1, 29)))
    assert told >= agents(range(30, 34)) and not told & agents(range(1, 21))
    assert (result["verdict"], result["bad_data"]) == ("good", [])
    assert result["branches"][-2]["flow_mw"] == pytest.approx(10)


@pytest.mark.parametrize("delay_s", [0.001, 0.1])
def test_an_event_is_in_doubt_until_the_agents_that_it_concerns_have_answered(delay_s):
    """No meter is waited for, so only the way to the head and back takes time."""
    fleet = WatchedFleet(chain(24), 6, ageing=Ageing())
    fleet.conditions = Conditions(delay_s=(delay_s, delay_s))
    assert fleet.after(5)["verdict"] == "good"
    name, said = fleet.plan.name[fleet.plan.area_of[22]], []

    def note(sent):
        if sent.topic.endswith(f"/estimate/{name}"):
            said.append((fleet.now - 5, json.loads(sent.payload)["verdict"]))

    fleet.listeners.append(note)
    fleet.give(Reading("breaker", 22, 0, to_bus=23))
    fleet.after(4)
    last_doubt = max(time for time, verdict in said if verdict == "settling")
    good_again = min(time for time, _ in said if time > last_doubt)
    assert 10 * delay_s <= round(good_again, 6) <= 10 * delay_s + 0.6  # five links each way


@pytest.mark.parametrize("model", ["dc", "ac"])
@pytest.mark.slow(model=["ac"])
def test_there_is_a_verdict_and_it_is_mostly_good_while_pmus_never_pause(model):
    bench, seen = Bench(Setup(model=model, agents=4, pmus=3)), []
    for time, bus in bench.scans(14):
        bench.stream(lambda _: bench.normal, time)
        bench.feed(bench.scan(bench.normal, time, bus), time)
        bench.fleet.run(time + 0.001)
        if time > 5:
            assert len(verdicts(bench.fleet)) == 4
            seen += verdicts(bench.fleet).values()
    assert None not in seen
    assert seen.count("good") >= 0.9 * len(seen) > 100


@pytest.mark.parametrize("name", ["bus1", "bus4", "bus8"])
def test_an_agent_that_is_heard_but_hears_no_peer_is_left_out_until_it_does(name, monkeypatch):
    fleet = settled()
    agent, others = fleet.devices[name].agent, set(fleet.devices) - {name}
    hear = agent.receive

    def only_itself(topic, *more, **options):
        if topic.split("/")[3] == name:
            hear(topic, *more, **options)

    with monkeypatch.context() as patched:
        patched.setattr(agent, "receive", only_itself)
        fleet.after(10)
        exact = oracle.solve(IEEE14, [r for r in READINGS if fleet.owner(r) != name])
        for _ in range(8):
            assert {verdicts(fleet)[other] for other in others} == {"good"}
            result = fleet.after(0.4)
            oracle.assert_agrees(result, exact, {int(other[3:]) for other in others})
        assert "it hears no other agent" in fleet.status(name)["problems"]
        assert result["reasons"] == [
            f"{name} hears no other agent, and estimates from its own readings alone."
        ]
    result = fleet.after(6)
    assert result["verdict"] == "good"
    oracle.assert_agrees(result, EXACT)


EAST = [6, 9, 10, 11, 12, 13, 14]


def partitioned():
    fleet = settled()
    fleet.cut_off = [f"bus{bus}" for bus in EAST]
    fleet.after(6)
    return fleet


def test_in_a_partition_every_value_that_a_stand_in_gives_is_marked():
    estimates = partitioned().estimates()
    assert sum(len(estimate["buses"]) for estimate in estimates.values()) == 2 * 14
    for name, estimate in estimates.items():
        for row in estimate["buses"] + estimate["branches"]:
            assert row.get("stand_in", False) == (name != f"bus{row['bus']}")


def test_in_a_partition_the_view_keeps_to_the_agent_of_each_bus():
    fleet, givers = partitioned(), set()

    def note(sent):
        if "/estimate/" in sent.topic:
            for table in "buses", "branches":
                rows = fleet.view.rows(table, fleet.now).values()
                givers.update((row["bus"], agent.name) for row, agent in rows)

    fleet.listeners.append(note)
    trip = Reading("breaker", 12, 0, to_bus=13)  # which the west never hears of
    fleet.give(trip)
    result = fleet.after(2)
    assert givers == {(bus, f"bus{bus}") for bus in range(1, 15)}
    assert not any(row.get("stand_in") for row in result["buses"] + result["branches"])
    assert branch(result, 12, 13)["flow_mw"] == 0


def test_a_dead_agents_values_are_marked_in_the_view():
    fleet = settled()
    fleet.kill("bus9")
    result = fleet.after(4)
    assert {r["bus"] for r in result["buses"] + result["branches"] if r.get("stand_in")} == {9}


def test_a_branch_that_reads_zero_is_not_taken_as_closed_while_its_far_end_is_unheard():
    world = MovingGrid(14, 0)
    truth = world.truth([world.ends.index((4, 5, 1))])

    def scans(values):
        return [reading for bus in range(1, 15) for reading in world.scan(values, None, bus)]

    fleet = settled(scans(world.normal))
    fleet.kill("bus5")
    after = scans(truth)
    fleet.give(*(reading for reading in after if reading.bus != 5))
    result = fleet.after(5)
    doubted = branch(result, 4, 5)
    assert doubted["presumed_open"] and not doubted["observable"]
    assert [row for row in result["branches"] if not row["observable"]] == [doubted]
    assert max(s for row in result["branches"] for s in sigmas(row, truth)) < 4
    assert (result["verdict"], result["bad_data"]) == ("good", [])

    fleet.start("bus5", amnesic=True)
    after.append(Reading("breaker", 5, 0, to_bus=4))
    fleet.give(*after)
    result = fleet.after(4)
    assert not any(row.get("presumed_open") for row in result["branches"])
    oracle.assert_agrees(result, oracle.solve(IEEE14, after))


@pytest.mark.parametrize("absent", [1, 3])
def test_a_stand_in_is_not_good_before_its_neighbour_has_presumed(absent):
    """In a ring of three, a closed branch that carries nothing would give away the third flow."""
    buses = Bus(1, load_mw=90), Bus(2, reference=True), Bus(3, load_mw=30)
    grid = Grid("ring", 100.0, buses, (Branch(1, 2, 0.1), Branch(2, 3, 0.1), Branch(1, 3, 0.1)))
    fleet, present, said = WatchedFleet(grid, start=False), 4 - absent, []
    fleet.conditions = Conditions(delay_s=(0.05, 0.1))
    fleet.listeners.append(lambda p: "/estimate/" in p.topic and said.append(json.loads(p.payload)))
    for bus in (2, present):
        fleet.start(f"bus{bus}")
    fleet.give(
        Reading("flow", present, 0, 0.1, to_bus=absent), Reading("flow", 2, 9, 1, to_bus=present)
    )
    assert fleet.after(10)["verdict"] == "good"
    rows = [row for each in said if each["verdict"] == "good" for row in each["branches"]]
    assert {frozenset([r["bus"], r["to_bus"]]) for r in rows if r["observable"]} == {
        frozenset([2, present])
    }


@pytest.mark.parametrize("news", ["its far end returns", "it carries power"])
def test_a_branch_that_was_presumed_open_is_closed_again(news):
    flow = next(r for r in READINGS if (r.bus, r.to_bus) == (4, 5))
    fleet, zero = settled(), replace(flow, value=0)
    fleet.kill("bus5")
    fleet.give(zero)
    assert branch(fleet.after(4), 4, 5)["presumed_open"]
    if news == "its far end returns":
        fleet.start("bus5")
        held = [zero if reading is flow else reading for reading in READINGS]
    else:
        fleet.give(flow)
        held = [reading for reading in READINGS if reading.bus != 5]
    oracle.assert_agrees(fleet.after(4), oracle.solve(IEEE14, held))


def test_a_branch_that_never_carries_power_is_not_presumed_open():
    fleet = settled()
    fleet.kill("bus8")  # a synchronous condenser
    surviving = [reading for reading in READINGS if reading.bus != 8]
    oracle.assert_agrees(fleet.after(4), oracle.solve(IEEE14, surviving))


@pytest.mark.parametrize(
    ("bus", "cut"),
    [(8, [(7, 8)]), (13, [(5, 6), (4, 9), (7, 9)])],
    ids=["at its own branch", "far from it"],
)
def test_a_pmu_is_left_out_while_it_is_cut_off_from_the_reference(bus, cut):
    fleet, angle = settled([]), Reading("angle", bus, -14.0, 0.01)

    def frame(reading):
        fleet.devices[f"bus{bus}"].agent.feed_phasor(reading, 1, fleet.now)

    def switch(closed, branches):
        fleet.give(*(Reading("breaker", near, closed, to_bus=far) for near, far in branches))
        fleet.after(1)

    def used():
        return [(key_of(entry)[:2], entry["value"]) for entry in fleet.after(1)["readings"]]

    switch(0, cut[1:])
    frame(angle)
    assert used() == [(("angle", bus), -14)]
    switch(0, cut[:1])
    with pytest.raises(InputError, match="cut off from the reference PMU at bus 1"):
        frame(replace(angle, value=70.0))
    assert used() == []
    switch(1, cut[:1])
    frame(replace(angle, value=-15.0))
    assert used() == [(("angle", bus), -15)]


@pytest.mark.parametrize(
    ("reason", "notes"),
    [
        ("malformed", {"news": 7}),
        ("numbers", {"news": [[[7, -1.0, 0, 1]], []]}),
        ("shape", {"news": [[[99, 30.0, 0, 1]], []]}),
        ("shape", {"news": [[[7, 30.0, 0, 1]], [[1, 99, 3]]]}),
        ("shape", {"news": [[[7, 30.0, 0, 1]], [], [[2, 0, False, None, False]]]}),  # not at bus 7
        ("shape", {"news": [[[7, 30.0, 0, 1]], [], [[3, None, False, None, False]]]}),
        ("shape", {"older": [99]}),
        ("shape", {"switched": [20]}),
        ("shape", {"idle": [20]}),
    ],
    ids=str,
)
def test_a_message_with_a_faulty_note_is_counted_and_changes_nothing(reason, notes):
    fleet, beliefs = settled(), []
    fleet.listeners.append(beliefs.append)
    fleet.after(0.6)
    sent = next(s for s in beliefs if s.topic.endswith("bp/bus7/bus8") and s.payload[2] == 0)
    fields = msgpack.unpackb(sent.payload)
    fields[6] += 1000  # so that it would replace what is held
    fields[-1] |= notes
    fleet.publish(Publication(sent.topic, msgpack.packb(fields)))
    result = fleet.after(0.6)
    assert fleet.status("bus8")["dropped"] == {reason: 1}
    assert (result["verdict"], result["reasons"]) == ("good", [])
    oracle.assert_agrees(result, EXACT)
