"""Each voltage level's limits: the tightest of its own and the `VoltageLimit` objects within it."""

from __future__ import annotations

import math
from collections import defaultdict

from edgebp.formats.grids.cgmes.objects import CimModel, CimObject, figure

_SIDES = {"lowVoltage": "low", "highVoltage": "high", "low": "low", "high": "high"}


class VoltageLimits:
    def __init__(self, model: CimModel) -> None:
        self._model = model
        self._kv: dict[tuple[str | None, str], list[float]] = defaultdict(list)  # by level and side
        for level in model.of("VoltageLevel"):
            for side in ("low", "high"):
                self._add(level["id"], side, figure(level, f"{side}VoltageLimit"))
        for limit in model.of("VoltageLimit"):
            if (found := self._side(limit)) and (level_id := self._limited(limit)):
                self._add(level_id, found, figure(limit, "value") or figure(limit, "normalValue"))

    def at(self, node: CimObject, base_kv: float) -> tuple[float, float]:
        """Return a node's lower and upper voltage limits in p.u., with 0 for no limit."""
        level = self._level(node)
        low_kv = max(self._kv[level, "low"], default=0)
        high_kv = min(self._kv[level, "high"], default=0)
        return low_kv / base_kv, high_kv / base_kv

    def _add(self, level: str, side: str, kv: float | None) -> None:
        if kv and 0 < kv < math.inf:
            self._kv[level, side].append(kv)

    def _level(self, node: CimObject) -> str | None:
        container = self._model.follow(node, "ConnectivityNodeContainer")  # it may be a bay
        return (self._model.follow(container, "VoltageLevel") or container).get("id")

    def _side(self, limit: CimObject) -> str | None:
        """Return "low" or "high", from CGMES 3's `kind`, 2.4's `limitType` or `direction`."""
        meaning = self._model.follow(limit, "OperationalLimitType")
        stated = meaning.get("kind") or meaning.get("limitType") or meaning.get("direction", "")
        return _SIDES.get(stated.rpartition(".")[2])

    def _limited(self, limit: CimObject) -> str | None:
        """Return the voltage level that a limit is on. None if not one, as for a transformer."""
        follow = self._model.follow
        limit_set = follow(limit, "OperationalLimitSet")
        terminals = self._model.terminals.get(limit_set.get("Equipment", ""), [])
        if terminal := follow(limit_set, "Terminal"):
            terminals = [terminal]
        levels = {
            self._level(follow(each, "TopologicalNode") or follow(each, "ConnectivityNode"))
            for each in terminals
        }
        return levels.pop() if len(levels) == 1 else None
