"""Hands an agent's estimates to its outputs, whichever plan it runs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

from edgebp.outputs.output import Output, serve
from edgebp.outputs.snapshot import Latest, of_agent
from edgebp.protocol.agent import Agent


class AgentOutputs:
    def __init__(self, outputs: Sequence[Output], agent: Callable[[], Agent]) -> None:
        self._outputs, self._agent = outputs, agent
        self._made_on: object = None
        self._latest = Latest(live=lambda: self._connection() == self._made_on)

    def _connection(self) -> object:
        """Return what tells one connection to the broker from another, and from none."""
        agent = self._agent()
        return agent.online, agent.heartbeats.boot, agent.heartbeats.connections

    def take(self, estimate: bytes) -> None:
        """Take the document that the agent has just published. It is read only when needed."""
        self._made_on = self._connection()
        self._latest.offer(partial(of_agent, estimate), self._agent().heartbeats.timeout_s)

    async def run(self) -> None:
        await serve(self._outputs, self._latest, lambda: self._agent().problems)
