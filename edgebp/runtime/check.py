"""The checks of `edgebp agent --check`: whether an agent would work here, and what to mend."""

from __future__ import annotations

import asyncio
import errno
import os
import stat
import time
from collections.abc import AsyncIterator, Container, Iterator
from datetime import UTC, datetime
from pathlib import Path

from edgebp.errors import EdgebpError
from edgebp.measurement.forecast import Forecast
from edgebp.outputs.listener import cannot_listen
from edgebp.outputs.output import Output, cause
from edgebp.protocol.wire.topics import Publication
from edgebp.runtime.config import Config
from edgebp.runtime.finding import Finding, Verdict
from edgebp.runtime.forecast import lapse, validity
from edgebp.runtime.source_check import check_sources
from edgebp.runtime.uplink import LONGEST_RETRY_S, PATIENCE_S
from edgebp.sources.source import Source
from edgebp.transport import mqtt
from edgebp.transport.certificate import RENEW_WITHIN_DAYS, summarise
from edgebp.transport.credentials import Credentials

_CHANNELS = ("bp", "estimate", "status", "breaker", "phase")
_SOON_S = 86400.0  # for a forecast to run out
_ATTEMPTS = 3  # of a probe, which a running agent cuts short when it takes its connection back
_EXCUSES = {
    errno.EADDRINUSE: ", which is right only if this agent is running",
    errno.EACCES: ", though the installed service is given the right to",
}


async def check(config: Config, allowed: Container[Source] = ()) -> AsyncIterator[Finding]:
    """Yield findings on an agent's set-up. It tries a source that can do harm only if `allowed`."""
    plan = config.plan
    buses = len(plan.buses[plan.area_named[config.name]])
    yield Finding(
        Verdict.OK,
        f"configuration: {config.name} hosts {buses} of the {len(plan.grid.buses)} buses of "
        f"{plan.grid.name}, with fingerprint {plan.fingerprint:08x}",
    )
    if config.forecast:
        yield _check_forecast(config.forecast.forecast)
    for finding in _check_credentials(config.brokers[0].credentials, config.name):
        yield finding
    for address in config.brokers:
        for finding in await _check_broker(config, address):
            yield finding
    for source in config.sources:
        if source.warning:
            yield Finding(Verdict.NOTE, f"source {source.name}: {source.warning}")
    for finding in await check_sources(config, allowed):
        yield finding
    for output in config.outputs:
        yield await _check_output(output)
        if output.warning:
            yield Finding(Verdict.NOTE, f"output {output.name}: {output.warning}")


async def _check_output(output: Output) -> Finding:
    about = f"output {output.name}:"
    try:
        await output.prepare()
    except Exception as error:
        return Finding(Verdict.FAIL, f"{about} {cause(error, output)}")
    try:
        if output.endpoint:
            (await asyncio.start_server(lambda *_: None, *output.endpoint)).close()
    except OSError as error:
        doubt = _EXCUSES.get(error.errno or 0, "")
        text = f"{about} {cannot_listen(output, error)}{doubt}"
        return Finding(Verdict.NOTE if doubt else Verdict.FAIL, text)
    return Finding(Verdict.OK, f"{about} {len(output.points):,} points, for {output.where}")


def _check_forecast(forecast: Forecast) -> Finding:
    now, buses = time.time(), len({part.quantity.bus for part in forecast.parts})
    about = f"forecast: {forecast.source}, for {buses} bus{'es' * (buses > 1)},"
    if why := lapse(forecast, now):
        clock = f"this device's clock, which reads {datetime.now(UTC):%Y-%m-%d %H:%M} UTC"
        verdict = Verdict.FAIL if now > forecast.end_s else Verdict.NOTE  # It may be tomorrow's.
        return Finding(verdict, f"{about} {why}, by {clock}")
    soon = forecast.end_s - now < _SOON_S
    return Finding(Verdict.NOTE if soon else Verdict.OK, f"{about} {validity(forecast)}")


def _check_credentials(credentials: Credentials, name: str) -> Iterator[Finding]:
    """Yield findings on dates and modes. Loading has checked that the files parse and match."""
    if credentials.ca:
        yield _check_dates("authority", credentials.ca, "give `ca` a current one")
    if credentials.certificate:
        remedy = f"run `edgebp provision --out DIR --renew {name}`"
        yield _check_dates("certificate", credentials.certificate, remedy)
    for what, path in ("key", credentials.key), ("password", credentials.password_file):
        if path and os.name == "posix":
            mode = stat.S_IMODE(path.stat().st_mode)
            # Its group may read it: that is how a service's own user is let in.
            if mode & (stat.S_IRWXO | stat.S_IWGRP):
                text = f"{what}: mode {mode:o} lets other users at it: run `chmod 600 {path}`"
                yield Finding(Verdict.FAIL, text)
            else:
                match = ", and matches the certificate" * (what == "key")
                yield Finding(Verdict.OK, f"{what}: has mode {mode:o}{match}")


def _check_dates(what: str, path: Path, remedy: str) -> Finding:
    try:
        name, start, end = summarise(path)
    except EdgebpError as error:
        return Finding(Verdict.NOTE, f"{what}: {error}")
    now, about = datetime.now(UTC), f"{what}: {name!r}"
    clock = f"this device's clock, which reads {now:%Y-%m-%d}"
    if now < start:
        return Finding(Verdict.FAIL, f"{about} is valid from {start:%Y-%m-%d}: set {clock}")
    if now > end:
        return Finding(Verdict.FAIL, f"{about} expired on {end:%Y-%m-%d}: {remedy}, or set {clock}")
    if (end - now).days < RENEW_WITHIN_DAYS:
        return Finding(Verdict.NOTE, f"{about} expires on {end:%Y-%m-%d}: {remedy}")
    return Finding(Verdict.OK, f"{about} is valid until {end:%Y-%m-%d}")


async def _check_broker(config: Config, address: mqtt.Address) -> list[Finding]:
    probe = _Probe(config)
    try:
        await probe.run(address)
    except EdgebpError as error:
        return [Finding(Verdict.FAIL, f"broker: {error}")]
    findings = [Finding(Verdict.OK, f"broker: {address} accepts the connection")]
    if not address.tls:
        findings.append(Finding(Verdict.NOTE, "broker: nothing is encrypted without mqtts://"))
    if probe.unheard:
        topics = ", ".join(sorted(probe.unheard))
        text = (
            f"publishing: nothing comes back on {topics}: check that the credentials are "
            f"{config.name}'s, and that the broker has been restarted with this fleet's ACL"
        )
        findings.append(Finding(Verdict.FAIL, text))
    else:
        findings.append(Finding(Verdict.OK, f"publishing: allowed on {', '.join(_CHANNELS)}"))
    if probe.evictions:
        text = (
            "an agent is running with these credentials, and the broker allows them one "
            "connection: this check pushed it off for a moment, and it has reconnected"
        )
        findings.append(Finding(Verdict.NOTE, text))
    elif probe.heartbeat:
        findings.append(Finding(Verdict.NOTE, f"{config.name} is running, and has a connection"))
    return findings


class _Probe:
    """A trial of the agent's right to publish. A broker refuses in silence, so it awaits echoes.

    The payloads are empty, which agents ignore, and not retained; nor is there a last will.
    """

    def __init__(self, config: Config) -> None:
        topic, name = config.plan.topic, config.name
        self.unheard = {topic(c, name, name if c == "bp" else "") for c in _CHANNELS}
        self.evictions, self.heartbeat = 0, False
        self._status = topic("status", name)
        # Long enough for an agent that was pushed off to be back, and to have said so.
        self._linger_s = LONGEST_RETRY_S + min(config.plan.rules.heartbeat_s, PATIENCE_S)

    async def run(self, address: mqtt.Address) -> None:
        while True:
            connected = False
            try:
                async with mqtt.connect(address, on_message=self._hear) as client:
                    connected = True
                    client.resubscribe(frozenset(), frozenset(self.unheard))
                    client.send([Publication(topic, b"") for topic in self.unheard])
                    await self._linger(client)
                return
            except EdgebpError:
                self.evictions += 1
                if not connected or (self.unheard and self.evictions == _ATTEMPTS):
                    raise
                if not self.unheard:
                    return

    async def _linger(self, client: mqtt.Client) -> None:
        """Wait for echoes. That costs a running agent nothing: the newer connection always wins."""
        lost = asyncio.ensure_future(mqtt.until_lost(client))
        try:
            await asyncio.wait([lost], timeout=self._linger_s)
            if self.unheard:  # The link may just be slow.
                await asyncio.wait([lost], timeout=self._linger_s)
            if lost.done():
                await lost
        finally:
            lost.cancel()

    def _hear(self, topic: str, payload: bytes, retained: bool) -> None:
        if not payload:
            self.unheard.discard(topic)
        elif topic == self._status and not retained:
            self.heartbeat = True
