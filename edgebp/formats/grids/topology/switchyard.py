"""Splits one bus of a node-breaker file into the buses that its switches make.

Most nodes are only the joints of a bay, and deserve no bus: a feeder behind an open breaker is
better a branch open at that end, which keeps its meters and which a `breaker` reading closes. So
first come the sections that must be buses. Every other node goes to the nearest of them, and is
live if closed switches lead there. A switch is left between two buses only where their nodes meet.
"""

from __future__ import annotations

import heapq
import itertools
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from edgebp.formats.grids.topology.wiring import Groups, Switch, SwitchNode


class Place(NamedTuple):
    anchor: SwitchNode  # the busbar, or else the first node, of its bus
    live: bool


class Parts(NamedTuple):
    anchors: list[SwitchNode]  # one to a bus. The first keeps the filed bus's number
    places: dict[SwitchNode, Place]  # but for nodes that no switch could ever join to any of them


def part(
    nodes: Sequence[SwitchNode],
    switches: Sequence[Switch],
    terminals: Counter[SwitchNode],
    *,
    couplers: bool,
) -> Parts:
    """Split a bus's nodes into buses. `terminals` counts the equipment on each node. Only open
    switches split it, and with `couplers` also each breaker that serves more than one feeder."""
    groups, barred = Groups(), {node for node in nodes if node.busbar}
    for switch in switches:
        if switch.conducts and not (couplers and switch.breaker):
            first, second = sorted(map(groups.of, _nodes(switch)), key=lambda n: n not in barred)
            if not (couplers and second in barred):
                groups.join(first, second)
    members: dict[SwitchNode, list[SwitchNode]] = defaultdict(list)
    for node in nodes:
        members[groups.of(node)].append(node)
    anchor = {
        root: next((node for node in group if node.busbar), group[0])
        for root, group in members.items()
    }
    sections = {anchor[root]: group for root, group in members.items()}
    held = {at: sum(terminals[node] for node in group) for at, group in sections.items()}

    if couplers:
        breakers = (switch for switch in switches if switch.breaker)
        pairs = ([anchor[groups.of(node)] for node in _nodes(switch)] for switch in breakers)
        buses = _switchable(held, pairs)
    else:
        buses = [at for at, count in held.items() if count > 1 or (count and at.busbar)]
    # The first, and not the fullest: a number must stay put when a feeder changes busbars.
    main = max(buses or sections, key=lambda at: (at.busbar, 0 if buses else held[at]))
    anchors = [main, *(at for at in buses if at is not main)]
    return Parts(anchors, _nearest({at: sections[at] for at in anchors}, switches))


def _switchable(
    held: dict[SwitchNode, int], breakers: Iterable[list[SwitchNode]]
) -> list[SwitchNode]:
    """Return the sections that are buses in some state of the breakers. Each feeder is added to
    `held` at the section that it hangs on."""
    beside: dict[SwitchNode, set[SwitchNode]] = {at: set() for at in held}
    for first, second in breakers:
        if first is not second:
            beside[first].add(second)
            beside[second].add(first)
    # The emptiest go last: a busbar that is not marked as one holds nothing but breakers.
    waiting = sorted(held, key=held.__getitem__)
    while waiting:
        feeder = waiting.pop()
        if not feeder.busbar and held[feeder] <= 1 and len(beside[feeder]) == 1:
            section = beside[feeder].pop()
            beside[section].remove(feeder)
            held[section], held[feeder] = held[section] + held[feeder], 0
            waiting.insert(0, section)
    return [at for at, n in held.items() if at.busbar or n > 1 or n + len(beside[at]) > 2]


def _nearest(
    sections: dict[SwitchNode, list[SwitchNode]], switches: Sequence[Switch]
) -> dict[SwitchNode, Place]:
    """Assign each node to its nearest section: by the fewest open switches, and then the fewest
    breakers, so that buses meet at those."""
    leads: dict[SwitchNode, list[tuple[SwitchNode, Switch]]] = defaultdict(list)
    for switch in switches:
        first, second = _nodes(switch)
        leads[first].append((second, switch))
        leads[second].append((first, switch))
    starts = ((node, anchor) for anchor, group in sections.items() for node in group)
    turns, places = itertools.count(), dict[SwitchNode, Place]()
    queue = [(0, 0, next(turns), node, anchor) for node, anchor in starts]
    while queue:
        opened, breakers, _, node, anchor = heapq.heappop(queue)
        if node not in places:
            places[node] = Place(anchor, not opened)
            for other, switch in leads[node]:
                step = opened + (not switch.conducts), breakers + switch.breaker
                heapq.heappush(queue, (*step, next(turns), other, anchor))
    return places


def _nodes(switch: Switch) -> tuple[SwitchNode, SwitchNode]:
    first, second = (end.node for end in switch.ends)
    assert first and second
    return first, second
