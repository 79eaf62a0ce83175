"""JSON over MQTT, replay, and a user's own source."""

import pytest

from edgebp.errors import InputError
from edgebp.transport import mqtt
from harness.commands import until
from harness.devices import meter
from harness.needs import ROOT
from tests.sources.rig import BREAKER, FLOW, INJECTION, check, watching

ROWS = """time,kind,bus,to_bus,value,std
10,flow,4,5,-60,2
10,injection,3,,-94,1
11,flow,4,5,-61,2
12,breaker,4,5,open,
"""


async def test_json_over_mqtt(tmp_path, any_broker):
    meters = [
        meter(FLOW, topic="rtu/a", field="bays.1.P.total", valid="ok", scale=1e-3, sign=-1),
        meter(INJECTION, topic="rtu/load"),
        meter(BREAKER, topic="rtu/cb"),
    ]
    table = {"type": "mqtt", "broker": str(any_broker.address), "meters": meters}
    async with mqtt.connect(any_broker.address) as client:
        await client.publish("rtu/load", "-1", qos=1, retain=True)
        await client.publish("rtu/cb", "Open", qos=1, retain=True)
        async with watching(tmp_path, table) as source:
            await source.reads([None, None, 0])
            await client.publish("rtu/a", '{"ok": true, "bays": [0, {"P.total": "61000"}]}')
            await client.publish("rtu/load", "-47.5")
            await source.reads([-61, -47.5, 0])
            for payload, words in [
                ('{"ok": false, "bays": [0, {"P.total": 1}]}', "`ok` is not true"),
                ('{"ok": true, "bays": []}', "field `bays.1.P.total`"),
                ('{"ok": true, "bays": [0, {"P.total": null}]}', "None is not a number"),
                (b"\xff{", "not JSON"),
            ]:
                await client.publish("rtu/a", payload)
                await source.becomes("degraded", words)
            assert len(source.taken) == 3


async def test_a_silent_meter_shows(tmp_path, any_broker):
    table = {"type": "mqtt", "broker": str(any_broker.address), "silence_s": 0.1}
    async with watching(tmp_path, table | {"meters": [meter(FLOW, topic="a")]}) as source:
        assert source.status["state"] == "connecting"
        await source.becomes("degraded", "flow 4-5: no value for")


async def test_replay_takes_its_own_rows_in_time(tmp_path):
    (tmp_path / "day.csv").write_text(ROWS)
    table = {"type": "csv", "file": "day.csv", "speed": 20, "interval_s": 0.02}
    async with watching(tmp_path, table) as source:
        await source.becomes("degraded", "the replay has ended")
        assert [(r.value, r.std) for r in source.taken] == [(-60, 2), (-61, 2), (0, None)]
    table |= {"repeat": True, "meters": [meter(FLOW, sign=-1, scale=2, lifetime_s=5)]}
    async with watching(tmp_path, table) as source:
        await until(lambda: len(source.taken) >= 4)
        taken = [(r.value, r.std, r.lifetime_s) for r in source.taken[:4]]
        assert taken == [(120, 1, 5), (122, 1, 5)] * 2
    assert await check(tmp_path, table) == [(True, "source csv: flow 4-5 = 120")]
    with pytest.raises(InputError, match="has no row of injection at bus 4"):
        await check(tmp_path, table | {"meters": [meter(INJECTION)]})


@pytest.fixture
def plugins(tmp_path, monkeypatch):
    info = tmp_path / "mine-1.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Name: mine\nVersion: 1\n")
    (info / "entry_points.txt").write_text(
        "[edgebp.sources]\nlines = line_source:read\nsecret = my_sources:secret\n"
        "hangs = my_sources:hangs\nlost = no_such_module:read\nnumpy = my_sources:numpy\n"
    )
    (tmp_path / "my_sources.py").write_text(
        "import asyncio\n"
        "async def secret(options, meters):\n"
        "    while True:\n"
        "        yield meters[0], len(options['password'])\n"
        "async def numpy(options, meters):\n"
        "    import numpy as np\n"
        "    while True:\n"
        "        yield meters[0], np.array(2.5, np.float32)\n"
        "        yield meters[1], np.timedelta64(1)\n"
        "async def hangs(options, meters):\n"
        "    yield await asyncio.Event().wait()\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "examples")


async def test_a_users_own_sources(tmp_path, plugins):
    (tmp_path / "values.txt").write_text("P45 30.5\n")
    (tmp_path / "password").write_text("sesame\n")
    meters = [meter(FLOW, tag="P45", sign=-1), meter(INJECTION, tag="P4")]
    lines = await check(
        tmp_path,
        {"type": "lines", "file": "values.txt", "meters": meters},
        {"type": "secret", "password_file": "password", "meters": meters[:1]},
        {"type": "hangs", "silence_s": 0.1, "meters": meters},
        {"type": "lost", "meters": meters},
    )
    assert lines[:4] == [
        (True, "source lines: flow 4-5 = -30.5"),
        (False, "source lines: injection at bus 4: the file has no P4"),
        (True, "source secret: flow 4-5 = -6"),
        (False, "source hangs: no answer from my_sources:hangs"),
    ]
    assert not lines[4][0]
    assert "No module named 'no_such_module'" in lines[4][1]


async def test_a_users_source_may_yield_numpy_numbers_but_no_other_values(tmp_path, plugins):
    table = {"type": "numpy", "meters": [meter(FLOW), meter(INJECTION)]}
    async with watching(tmp_path, table) as source:
        await source.becomes("degraded", "timedelta64(1): it must be a real number")
        assert {(r.kind, repr(r.value)) for r in source.taken} == {("flow", "2.5")}
