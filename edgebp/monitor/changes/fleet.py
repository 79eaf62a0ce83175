"""Agents that come and go, their sources, and the fleet's verdict."""

from __future__ import annotations

import re

from msgspec import Struct

from edgebp.monitor.changes.look import Look, News, sentence
from edgebp.monitor.text import first_few
from edgebp.quality.verdict import Cause

_AGENTS = {"online": "online", "silent": "silent", "left out": "left out, for having another plan"}
_SOURCES = {"ok": "works again", "degraded": "is degraded", "failed": "has failed"}
_NEAR = re.compile(Cause.EVENT.words.format(buses="bus.*"))


class Presence(Struct):
    states: dict[str, str] = {}

    def changes(self, look: Look) -> News:
        before = self.states
        # One that has yet to be heard keeps the state that it had.
        self.states = {
            a["name"]: before.get(a["name"], "unknown") if a["state"] == "unknown" else a["state"]
            for a in look.state["agents"]
        }
        for health, words in _AGENTS.items():
            if names := [n for n, now in self.states.items() if now == health != before.get(n)]:
                own = next(a["buses"] for a in look.state["agents"] if a["name"] == names[0])
                place = {"bus": own[0]} if own and not names[1:] else {}
                who = f"{first_few(names)} {'are' if names[1:] else 'is'}"
                yield f"{who} {words}.", {"agents": names, "state": health} | place


class Sources(Struct):
    troubled: dict[tuple[str, str], tuple[str, float]] = {}  # by agent and name: how, since when

    def changes(self, look: Look) -> News:
        for agent in (each for each in look.state["agents"] if each["state"] == "online"):
            given = {source["name"]: source for source in agent["sources"]}
            removed = (n for owner, n in self.troubled if owner == agent["name"] and n not in given)
            given |= {name: {"state": "removed", "problem": None} for name in removed}
            for name, source in given.items():
                key, state = (agent["name"], name), source["state"]
                before, since = self.troubled.get(key, ("ok", look.time))
                if state == before or state not in (*_SOURCES, "removed"):
                    continue
                words = f"source {name!r} of {agent['name']} {_SOURCES.get(state, 'is removed')}"
                if ended := state in ("ok", "removed"):
                    words += f", after {look.lasted(self.troubled.pop(key)[1])}"
                else:
                    self.troubled[key] = state, since
                    words += f": {source['problem']}" * bool(source["problem"])
                about = {"agent": agent["name"], "source": name, "state": state, "cleared": ended}
                yield sentence(words), about | {"bus": next(iter(agent["buses"]), None)}


class Verdicts(Struct):
    last: str = ""

    def changes(self, look: Look) -> News:
        if (verdict := look.state["verdict"]) != self.last:
            self.last = verdict
            # An agent names the first meter to feel a change. The log names the change itself.
            placeless = Cause.EVENT.words.replace(" near {buses}", "")
            reasons = (placeless if _NEAR.fullmatch(r) else r for r in look.state["reasons"])
            yield " ".join([f"The verdict is {verdict}.", *reasons]), {"verdict": verdict}
