"""Regions, each with its own broker, and what must cross between them.

A bridge carries only what its own region's agents publish, straight to the broker that needs it.
So none depends on a third broker, no message comes round again, and none can speak for a stranger.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from edgebp.formats.settings import Section
from edgebp.protocol.plan import Plan
from edgebp.provision import devices
from edgebp.provision.devices import Device, check_listen, check_name
from edgebp.transport.mqtt import Address

MAIN = devices.broker(0).name  # the region of the agents that are given no other
MOST_DEAD = 2  # agents between two that must talk, besides those of one whole region

_GONE = ""  # the region of an agent that has left the fleet
_KEYS = ("broker", "listen", "agents", "buses", "monitors")


@dataclass(frozen=True)
class Region:
    name: str
    address: Address
    listen: str | None = None
    agents: list[str] = field(default_factory=list)
    monitors: list[str] = field(default_factory=list)

    @property
    def broker(self) -> Device:
        return Device("broker", self.name)

    @property
    def bridge(self) -> Device:
        return Device("bridge", self.name)


def read_regions(
    file: Section, substations: Mapping[str, Section], plan: Plan | None, monitors: Sequence[str]
) -> list[Region]:
    """Read the `[regions]` tables. A substation with a `broker` is a region of its own."""
    listed = file.section("regions", None)
    tables = [(name, listed.section(name, _KEYS), False) for name in listed.table]
    tables += [(name, table, True) for name, table in substations.items() if "broker" in table]
    regions: list[Region] = []
    for name, table, alone in tables:
        with file.blaming("regions"):
            check_name(name, [each.name for each in regions])
        table.require("broker")
        agents = [name] if alone else _agents(table, plan)
        watching = [] if alone else table.items("monitors", "names", str)
        with table.blaming("monitors"):
            others = [*monitors, *(monitor for each in regions for monitor in each.monitors)]
            for at, monitor in enumerate(watching):
                check_name(monitor, others + watching[:at])
        with table.blaming("listen"):
            check_listen(table.text("listen"))
        if table.sound("broker") and (address := _address(table)):
            regions.append(Region(name, address, table.text("listen") or None, agents, watching))
            for other in regions[:-1]:
                if other.address == address:
                    table.refuse("broker", f"{other.name} has it too: make them one region")
                if both := sorted({*other.agents} & {*agents}):
                    table.refuse("broker", f"{both[0]} is in region {other.name} too")
    return regions


def _address(table: Section) -> Address | None:
    address = None
    with table.blaming("broker"):
        address = devices.reachable(table.text("broker"))
    if address and not address.tls:
        table.refuse("broker", "regions are bridged by mutual TLS: write mqtts://")
    return address


def _agents(table: Section, plan: Plan | None) -> list[str]:
    agents = table.items("agents", "names", str)
    for bus in table.buses("buses", plan.grid if plan else None):
        with table.blaming("buses"):
            agents += [plan.name[plan.area_of[plan.grid.bus(bus).number]]] if plan else []
    for agent in agents if plan else ():
        if plan and agent not in plan.area_named:
            table.refuse("agents", f"there is no agent {agent!r}")
    if not agents and plan and table.sound("agents", "buses") and "monitors" not in table:
        table.refuse("agents", "missing: give its agents, or its buses")
    return list(dict.fromkeys(agents))


def with_the_rest(regions: Sequence[Region], main: Region) -> list[Region]:
    """Return the regions, `main` first. It absorbs any at its address, and loses others' agents."""
    same = [each for each in regions if each.address == main.address]
    others = [each for each in regions if each not in same]
    elsewhere = {agent for each in others for agent in each.agents}
    agents = [agent for agent in main.agents if agent not in elsewhere]
    monitors = main.monitors + [monitor for each in same for monitor in each.monitors]
    listen = main.listen or next((each.listen for each in same), None)
    return [Region(MAIN, main.address, listen, agents, monitors), *others]


def crossings(
    plans: Sequence[Plan], regions: Sequence[Region], phases: Mapping[str, str]
) -> dict[tuple[str, str], list[str]]:
    """Return the topics, below the grid's, that each region sends to each other under any plan.
    `phases` says whose reference angle each agent with PMUs needs."""
    home_of = {agent: each.name for each in regions for agent in each.agents}
    watched = [each.name for each in regions if each.monitors or each.name == MAIN]
    topics: dict[tuple[str, str], set[str]] = defaultdict(set)
    for plan in plans:
        region_of = {area: home_of.get(agent, _GONE) for area, agent in plan.name.items()}
        for area, home in region_of.items():
            agent = plan.name[area]
            own = {f"status/{agent}", f"breaker/{agent}"}
            for other in watched:
                topics[home, other] |= own | {f"estimate/{agent}"}
            for first, partner in _partners(plan, region_of, area):
                # To the stand-in for its neighbour, and as such a stand-in itself.
                targets = plan.name[first], plan.name[partner]
                topics[home, region_of[partner]] |= own | {f"bp/{agent}/{to}" for to in targets}
    for follower, publisher in phases.items():
        topics[home_of[publisher], home_of[follower]].add(f"phase/{publisher}")
    crossing = (ends for ends in sorted(topics) if ends[0] != ends[1] and _GONE not in ends)
    return {ends: sorted(topics[ends]) for ends in crossing}


def _partners(plan: Plan, region_of: Mapping[int, str], start: int) -> Iterator[tuple[int, int]]:
    """Yield (neighbour on the way, area) for each area that `start` talks to if all between die."""

    def bearable(dead: Counter[str], *living: str) -> bool:
        whole = max((count for name, count in dead.items() if name not in living), default=0)
        return dead.total() - whole <= MOST_DEAD

    home = region_of[start]
    paths = [(first, start, first, Counter[str]()) for first in plan.tree[start]]
    for first, before, area, between in paths:
        if bearable(between, home, region_of[area]):
            yield first, area
        if bearable(dead := between + Counter([region_of[area]]), home):
            paths += ((first, area, other, dead) for other in plan.tree[area] if other != before)
