"""Large grids as real processes, through `edgebp emulate`.

From the start to the exact estimate, with no false failover, IEEE 118 as 118 processes takes 43 s,
most of it loading Python. PEGASE 1354 as 16 takes 10 s, and PEGASE 9241 as 8 takes 29 s. Where
agents far outnumber the cores, `emulate` lengthens their heartbeat.
"""

import asyncio
import json
import time
from itertools import takewhile

from benchmarks.cases import Case, source
from benchmarks.table import row
from edgebp.transport import mqtt
from harness.cases import write_readings
from harness.commands import EDGEBP, background

FLEETS = ("ieee118", 118), ("pegase1354", 16), ("pegase9241", 8)


async def measure(folder, broker, quick):
    for name, agents in [("ieee118", 3)] if quick else FLEETS:
        case = Case(name)
        readings = write_readings(folder, case.readings(values := case.values()))
        command = "emulate", source(name), "--agents", agents, "--readings", readings, "--json"
        began, statuses = time.perf_counter(), []

        def hear(topic, payload, retained, statuses=statuses):
            if not retained:
                statuses.append(json.loads(payload))

        async with mqtt.connect(broker.address, on_message=hear, keepalive_s=600) as client:
            await client.subscribe("edgebp/+/status/+")
            with background(*EDGEBP, *command, "--broker", broker.address, stderr=None) as process:
                result = json.loads((await asyncio.to_thread(process.communicate))[0])
        case.check([bus["angle_deg"] for bus in result["buses"]], values)
        running = takewhile(lambda status: status["state"] == "online", statuses)
        stand_ins = {name for status in running for name in status["hosts"]}
        assert not stand_ins, f"{stand_ins} were taken for dead"
        row(
            f"{name} as {agents} processes, start to exact end",
            time.perf_counter() - began,
            unit="s",
        )
