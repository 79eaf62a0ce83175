"""Regions with brokers of their own: what is written, and real fleets on them."""

import asyncio
import json
import random
import urllib.request

import pytest

from edgebp import load_grid
from edgebp.measurement.prior import Prior
from edgebp.protocol.plan import Plan
from edgebp.provision.regions import Region, crossings
from edgebp.runtime.config import load_config
from edgebp.runtime.monitor_config import load_monitor_config
from edgebp.transport import mqtt
from harness import regional
from harness.commands import EDGEBP, background, edgebp, line_matching, until
from harness.needs import program
from harness.provisioned import address_of, broker_of, config_of
from harness.regional import NAMES, but
from tests.provision.test_provision import again, contents, differences

PLAN = Plan(Prior(load_grid("ieee118")))
QUARTERS = [
    Region(name, None, None, [PLAN.name[bus] for bus in buses])
    for name, buses in zip(NAMES, regional.partition(PLAN.grid, 4), strict=True)
]
HOME = {agent: region.name for region in QUARTERS for agent in region.agents}


def groups(dead):
    """The dead agents that hang together, each group with the live ones around it."""
    left = {PLAN.area_named[name] for name in dead}
    while left:
        group = [left.pop()]
        for area in group:
            group += left.intersection(PLAN.tree[area])
            left -= set(group)
        yield group, {(other, a) for a in group for other in PLAN.tree[a] if other not in group}


@pytest.mark.seeds(10, 100)
def test_all_that_stand_ins_need_crosses_with_a_region_and_two_more_agents_dead(seed):
    rng, carried = random.Random(seed), crossings([PLAN], QUARTERS, {})
    dead = set(rng.choice([[], *(region.agents for region in QUARTERS)]))
    for _ in range(2):
        beside = [
            PLAN.name[area]
            for area, links in PLAN.tree.items()
            if any(
                HOME[PLAN.name[o]] != HOME[PLAN.name[area]] or PLAN.name[o] in dead for o in links
            )
        ]
        dead.add(rng.choice(sorted(set(beside) - dead)))

    def reaches(sender, receiver, *topics):
        ends = HOME[PLAN.name[sender]], HOME[PLAN.name[receiver]]
        wanted = {topic.format(PLAN.name[sender]) for topic in ("status/{}", *topics)}
        return ends[0] == ends[1] or wanted <= set(carried.get(ends, ()))

    for _, around in groups(dead):
        host = min(around)[0]
        for live, neighbour in around:
            assert reaches(live, host, f"bp/{{}}/{PLAN.name[neighbour]}")
            assert reaches(host, live, f"bp/{{}}/{PLAN.name[live]}")
            assert all(reaches(live, other) for other, _ in around)


def test_a_bridge_carries_only_its_own_agents_and_few_of_their_links():
    carried = crossings([PLAN], QUARTERS, {"bus100": "bus69", "bus1": "bus69"})
    links = {f"bp/{PLAN.name[a]}/{PLAN.name[b]}" for a in PLAN.tree for b in PLAN.tree[a]}
    for (home, _), topics in carried.items():
        assert {HOME[topic.split("/")[1]] for topic in topics} == {home}
        assert len(links.intersection(topics)) < len(links) / 8
        assert not any(topic.startswith("estimate") for topic in topics)  # as none has a monitor
    to = {ends[1] for ends, topics in carried.items() if "phase/bus69" in topics}
    assert to == {HOME["bus100"], HOME["bus1"]} - {HOME["bus69"]}


TWO = """
[regions.east]
broker = "mqtts://east.example"
buses = [6, 10, 11, 12, 13]
monitors = ["east-room"]
[substations.bus14]
broker = "mqtts://far.example"
"""


def assigned(folder, text, *options):
    (folder / "assignment.toml").write_text(text)
    return again(folder / "fleet", "ieee14", "--assign", folder / "assignment.toml", *options)


def test_each_device_gets_its_regions_broker_and_a_renewal_reaches_every_broker(tmp_path):
    assert assigned(tmp_path, TWO, "--broker", "mqtts://hub.example") == 0
    fleet = tmp_path / "fleet"
    whose = "bus1", "bus6", "bus14", "bus6@gateway", "east-room@monitor", "monitor"
    hosts = [address_of(fleet, identity).host.partition(".")[0] for identity in whose]
    assert hosts == ["hub", "east", "far", "east", "east", "hub"]
    assert len({load_config(config_of(fleet, n)).plan.fingerprint for n in whose[:3]}) == 1
    before = contents(fleet)
    assert again(fleet) == 0 and contents(fleet) == before
    assert again(fleet, "--renew", "east@bridge") == 0
    changed = {n for n in differences(before, contents(fleet)) if not n.startswith("authority")}
    lists = {f"{folder}/crl.pem" for folder in ("broker", "brokers/east", "brokers/bus14")}
    assert changed == lists | {"brokers/east/bridge.key", "brokers/east/bridge.crt"}


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        (TWO, "", "bus1 is in no region"),
        (TWO, "--broker mqtts://a mqtts://b", "no standby"),
        (TWO, "--broker mqtts://a --passwords", "need certificates"),
        (TWO.replace("mqtts://far", "mqtt://far"), "", "bus14.broker: regions are bridged by"),
        (TWO.replace("far.", "east."), "", "east has it too"),
        (TWO.replace("13]", "14]"), "", "bus14 is in region east too"),
        (TWO.replace("13]", "99]"), "", "east.buses: ieee14 has no bus 99"),
        (TWO.replace("buses = [6, 10, 11, 12, 13]", "agents = ['x']"), "", "no agent 'x'"),
        (TWO.replace("regions.east", "regions.broker"), "", "is taken"),
    ],
)
def test_faulty_regions_are_refused(tmp_path, capsys, text, options, cause):
    assert assigned(tmp_path, text, *options.split()) == 2
    assert cause in capsys.readouterr().err


async def test_a_bridge_cannot_speak_for_another_regions_agent(tmp_path):
    folder = regional.provision_regions(tmp_path, "ieee14", 14)
    fleet, own = regional.RegionalFleet(folder), folder / "brokers/east"
    keys = {"certificate": own / "bridge.crt", "key": own / "bridge.key"}
    topics = [fleet.plan.topic("status", min(fleet.agents[name])) for name in ("south", "east")]
    with broker_of(folder):
        async with (
            mqtt.connect(address_of(folder, "monitor")) as monitor,
            mqtt.connect(address_of(folder, "monitor", **keys)) as bridge,
            asyncio.timeout(30),
        ):
            await monitor.subscribe("edgebp/#")
            for topic in topics:
                await bridge.publish(topic, b"{}", qos=1)
            assert (await anext(monitor.messages)).topic.value == topics[1]


@pytest.mark.slow
async def test_ieee_118_on_four_brokers_is_exact_through_a_death_and_a_cut(tmp_path):
    program("mosquitto")
    async with regional.running(tmp_path, "ieee118", 10) as fleet:
        command = "watch", "--config", config_of(fleet.folder, "monitor")
        with background(*EDGEBP, *command) as watch:
            url = (await asyncio.to_thread(line_matching, watch.stdout, r"http://\S+"))[0]

            def seen():
                with urllib.request.urlopen(f"{url.rstrip('/')}/state.json") as page:
                    state = json.load(page)
                return any(agent["passes_check"] for agent in state["agents"]) and state

            state = await until(seen)
        remote = set(fleet.names) - fleet.agents[NAMES[0]]
        assert set(state["cannot_check"]) == remote
        assert any("cannot be checked from here" in notice for notice in state["notices"])
        assert all(a["passes_check"] is None for a in state["agents"] if a["name"] in remote)

        fleet.brokers["north"].kill()
        await fleet.settles(*but("north"))
        fleet.start_broker("north")
        await fleet.settles(*NAMES)
        fleet.cut("south")
        await fleet.settles("south")
        await fleet.settles(*but("south"))
        fleet.cut("south", False)
        await fleet.settles(*NAMES)


@pytest.mark.slow
async def test_regions_change_over_though_a_broker_dies_midway(tmp_path):
    program("mosquitto")
    async with regional.running(tmp_path, "ieee30", 6) as fleet:

        async def update(*names):
            await asyncio.gather(*(fleet.children.pop(name).stop() for name in names))
            await fleet.start(*names)

        async def run(plan, *regions):
            names = {name for region in regions for name in fleet.agents[region]}
            view = fleet.monitor.view
            await until(lambda: all(view.agents[n].fingerprint == plan for n in names))
            await fleet.settles(*regions)

        old, last = fleet.plan.fingerprint_hex, min(fleet.agents["west"])
        await asyncio.to_thread(edgebp, "provision", "--out", fleet.folder, "--threshold", 5)
        new = load_monitor_config(config_of(fleet.folder, "monitor")).plan.fingerprint_hex
        for region in NAMES:
            if names := fleet.agents[region] - {last}:
                await update(*names)
                await run(old, *NAMES)
        fleet.brokers["south"].kill()
        await update(last)
        await run(new, *but("south"))
        fleet.start_broker("south")
        await run(new, *NAMES)
