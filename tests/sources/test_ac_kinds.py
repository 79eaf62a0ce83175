import asyncio
import contextlib

import pytest
import tomli_w

from edgebp import InputError, Reading
from edgebp.runtime.config import load_config
from edgebp.transport import mqtt
from harness.commands import until
from harness.devices import Iec104Device, ModbusDevice, Pmu
from harness.provisioned import ProvisionedFleet, config_of, provision


async def test_a_provisioned_ac_agent_reads_the_new_kinds_from_every_source(mosquitto, tmp_path):
    (tmp_path / "log.csv").write_text("kind,bus,to_bus,value,std\nq_flow,4,9,-0.5,1\n")
    topic_meter = {"kind": "q_flow", "bus": 4, "to_bus": 7, "std": 1, "topic": "q", "field": "v"}
    async with contextlib.AsyncExitStack() as stack:
        devices = [
            ModbusDevice([Reading("q_injection", 4, 3.5, 1.0)]),
            Iec104Device([Reading("q_flow", 4, 15.5, 1.0, to_bus=5)]),
            Pmu([Reading("voltage", 4, 1.02, 0.004)], rate=10),
        ]
        sources = [(await stack.enter_async_context(device)).table() for device in devices]
        sources.append({"type": "csv", "file": "log.csv"})
        sources.append({"type": "mqtt", "broker": str(mosquitto.address), "meters": [topic_meter]})
        whole = {"all": {"buses": list(range(1, 15)), "sources": sources}}
        (tmp_path / "assign.toml").write_text(tomli_w.dumps({"substations": whole}))
        folder = provision(
            tmp_path / "fleet", "--assign", tmp_path / "assign.toml", "--model", "ac"
        )
        fleet = await stack.enter_async_context(ProvisionedFleet(folder))
        await fleet.start()
        async with mqtt.connect(mosquitto.address) as gateway, asyncio.timeout(90):
            while len(held := fleet.monitor.result()["readings"]) < 5:
                await gateway.publish("q", b'{"v": -9.5}')
                await asyncio.sleep(0.05)
        assert sorted(r["value"] for r in held) == pytest.approx([-9.5, -0.5, 1.02, 3.5, 15.5])
        await until(lambda: fleet.monitor.result()["buses"][3]["voltage_observable"])

    path = config_of(folder, "all")
    path.write_text(path.read_text().replace('model = "ac"', ""))
    with pytest.raises(InputError, match=r"sources\[1\].meters\[1\].kind: .* needs the AC model"):
        load_config(path)
