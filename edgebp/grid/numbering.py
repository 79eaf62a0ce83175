"""Gives a revised grid the bus and circuit numbers of the old one, on which readings rely."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import TypeVar

from edgebp.grid.network import Branch, Bus, Grid

T = TypeVar("T")


def keep_numbers(new: Grid, old: Grid, next_bus: int) -> Grid:
    """Return `new` with the bus numbers and the order of parallel branches of `old`. A new bus
    keeps the number in its file if that is free, and else takes one from `next_bus` up."""
    same = _same_buses(new, old)
    numbers = {new.buses[at].number: old.buses[was].number for at, was in same.items()}
    taken = set(old.position)
    for bus in new.buses:
        if bus.number not in numbers and bus.id is None and bus.number not in taken:
            numbers[bus.number] = bus.number
    next_bus = max(next_bus, max(numbers.values(), default=-1) + 1)
    for number, bus in enumerate((b for b in new.buses if b.number not in numbers), next_bus):
        numbers[bus.number] = number

    branches = [_renumbered(branch, numbers) for branch in new.branches]
    return replace(
        new,
        buses=tuple(_moved(bus, numbers[bus.number]) for bus in new.buses),
        branches=tuple(_in_old_order(branches, old.branches)),
    )


def shares_a_bus(new: Grid, old: Grid) -> bool:
    return bool(_same_buses(new, old))


def changes(given: Grid, kept: Grid, old: Grid) -> dict[str, list[str]]:
    """Return each kind of change that affects readings for the old grid, with its places."""
    return {
        "new buses": [_shown(bus) for bus in kept.buses if bus.number not in old.position],
        "buses that are gone": [_shown(b) for b in old.buses if b.number not in kept.position],
        "buses that are not numbered as in the model's own file": [
            f"{_shown(bus)} was {filed.number}"
            for filed, bus in zip(given.buses, kept.buses, strict=True)
            if filed.id is None and filed.number != bus.number
        ],
        "buses taken for the same, under another name or voltage": [
            f"{_described(bus)} was {_described(was)}"
            for bus in kept.buses
            if bus.number in old.position and _differs(bus, was := old.bus(bus.number))
        ],
        "circuits that have another number": [
            f"{b.from_bus}-{b.to_bus} circuit {old.circuits[was]} is now {kept.circuits[at]}"
            for at, was in _same_branches(kept.branches, old.branches).items()
            for b in [kept.branches[at]]
            if kept.circuits[at] != old.circuits[was]
        ],
    }


def _matched(new: Sequence[T], old: Sequence[T], *keys: Callable[[T], Hashable]) -> dict[int, int]:
    """Map positions in `new` to those in `old`, by each key in turn where it is unique in both."""
    found: dict[int, int] = {}
    for key in keys:
        here, there = (
            _unique({at: key(each) for at, each in enumerate(elements) if at not in matched})
            for elements, matched in ((new, set(found)), (old, set(found.values())))
        )
        found |= {at: there[value] for value, at in here.items() if value in there}
    return found


def _unique(keys: dict[int, Hashable]) -> dict[Hashable, int]:
    counts = Counter(keys.values())
    return {key: at for at, key in keys.items() if key is not None and counts[key] == 1}


def _same_buses(new: Grid, old: Grid) -> dict[int, int]:
    return _matched(new.buses, old.buses, lambda bus: bus.id, _name_and_level, _own_number)


def _name_and_level(bus: Bus) -> Hashable:
    return bus.name and (bus.name, bus.base_kv)


def _own_number(bus: Bus) -> str:
    return bus.id or f"number {bus.number}"


def _moved(bus: Bus, number: int) -> Bus:
    """Renumber a bus. Its id keeps the number in its file, to match the next revision by."""
    return bus if number == bus.number else replace(bus, number=number, id=_own_number(bus))


def _differs(bus: Bus, was: Bus) -> bool:
    pairs = (bus.name, was.name), (bus.base_kv, was.base_kv)
    return any(now and then and now != then for now, then in pairs)


def _same_branches(new: Sequence[Branch], old: Sequence[Branch]) -> dict[int, int]:
    def by(field: str) -> Callable[[Branch], Hashable]:
        return lambda branch: getattr(branch, field) and (_ends(branch), getattr(branch, field))

    return _matched(new, old, by("id"), by("name"), by("label"))


def _in_old_order(branches: list[Branch], old: Sequence[Branch]) -> list[Branch]:
    """Return the branches with parallel ones in their old order, and new ones last among them."""
    was, parallel = _same_branches(branches, old), dict[Hashable, list[int]]()
    for at, branch in enumerate(branches):
        parallel.setdefault(_ends(branch), []).append(at)
    ordered = list(branches)
    for places in parallel.values():
        ranked = sorted(places, key=lambda at: was.get(at, len(old)))
        for place, at in zip(places, ranked, strict=True):
            ordered[place] = branches[at]
    return ordered


def _ends(branch: Branch) -> Hashable:
    return frozenset((branch.from_bus, branch.to_bus))


def _renumbered(branch: Branch, numbers: dict[int, int]) -> Branch:
    energised = branch.energised_from
    return replace(
        branch,
        from_bus=numbers[branch.from_bus],
        to_bus=numbers[branch.to_bus],
        energised_from=None if energised is None else numbers[energised],
        tap_changers=tuple(replace(each, bus=numbers[each.bus]) for each in branch.tap_changers),
    )


def _described(bus: Bus) -> str:
    return _shown(bus) + (f" ({bus.base_kv:g} kV)" if bus.base_kv else "")


def _shown(bus: Bus) -> str:
    return f"{bus.number} {bus.name!r:.40}" if bus.name else str(bus.number)
