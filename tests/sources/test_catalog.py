import subprocess
import sys
from dataclasses import replace

import pytest

from edgebp import save_grid
from edgebp.errors import InputError
from edgebp.measurement.kinds import KINDS, Role, metered
from edgebp.runtime.config import load_config
from harness.devices import meter
from harness.equipped import equipped_grid
from harness.needs import ROOT
from tests.sources.rig import ANGLE, BREAKER, FLOW, written

REGISTER = meter(FLOW, address=0, format="int16")


def modbus(*meters, **keys):
    return {"type": "modbus", "host": "127.0.0.1", "meters": list(meters or [REGISTER])} | keys


def pmu(*meters, **keys):
    return modbus(*meters, type="c37118", id=1, **keys)


@pytest.mark.parametrize(
    ("source", "words"),
    [
        (modbus(type="modbsu"), "type: must be one of modbus, c37118"),
        (modbus(hots="a"), "hots: unknown key (did you mean host?)"),
        (modbus(host="rtu:502"), "host: must be a host name or an IP address alone"),
        (modbus(host="127.0.0.300"), "host: must be"),
        (modbus(port=0), "port: must be from 1 to 65535"),
        (modbus(password="x"), "password: keep it in a file"),
        (modbus(meters=[]), "meters: missing"),
        (modbus(REGISTER | {"bus": 5, "to_bus": 4}), "meters[1].bus: bus 5 belongs to bus5"),
        (modbus(REGISTER | {"to_bus": 14}), "meters[1].to_bus: no branch joins buses 4 and 14"),
        (modbus(REGISTER | {"std": 0}), "meters[1].std: must be from"),
        (modbus(REGISTER | {"sign": 2}), "meters[1].sign: must be 1 or -1"),
        (modbus(REGISTER | {"scale": -1}), "meters[1].scale: must be positive (sign = -1"),
        (modbus(REGISTER | {"table": "coil"}), "meters[1].table: a coil is one bit"),
        (modbus(REGISTER | {"address": 400001}), "meters[1].address: must be from 0 to 65535"),
        (modbus(meter(FLOW, address=0)), "meters[1].format: missing"),
        (modbus(meter(BREAKER, address=0, sign=-1)), "meters[1].sign: does not apply"),
        (modbus(REGISTER, REGISTER), "meters[2].meter: sources[1].meters[1] reads flow 4-5 too"),
        (modbus(serial="/dev/ttyS0"), "host: is not for a source with `serial`"),
        (modbus(baud=9600), "baud: is only for a source with `serial`"),
        (modbus(framing="rtu", unit=0), "unit: must be from 1 to 255"),
        ({"type": "modbus", "serial": "/dev/a\nUser=root", "meters": [REGISTER]}, "serial: must"),
        (modbus(REGISTER | {"scale_address": 0}), "meters[1].scale_address: is one of the value"),
        (modbus(meter(FLOW, binary=0), type="dnp3", outstation=1), "meters[1].binary: kind flow"),
        (modbus(meters=[], points="none.csv"), "points: "),
        (pmu(meter(ANGLE, phasor=1), transport="tcp+udp"), "local_port: missing"),
        (pmu(meter(ANGLE)), "meters[1].analog: kind angle takes one channel: give phasor or"),
        (pmu(meter(ANGLE, phasor=0)), "meters[1].phasor: must be a name"),
        (pmu(meter(ANGLE, phasor=1), transport="udp", commands=False), "local_port: missing"),
        ({"type": "mqtt", "meters": [meter(FLOW, topic="a")]}, "broker: missing"),
        ({"type": "mqtt", "broker": "b", "meters": [meter(FLOW, topic="#")]}, "meters[1].topic: "),
        ({"type": "csv", "file": "none.csv"}, "file: "),
    ],
)
def test_a_fault_names_file_key_and_cause(tmp_path, source, words):
    path = written(tmp_path, source)
    with pytest.raises(InputError) as caught:
        load_config(path)
    assert str(caught.value).startswith(f"{path}: sources[1].{words}")


def test_two_sources_may_not_fight_for_a_port_or_an_outstation(tmp_path):
    serial = {"type": "modbus", "serial": "/dev/ttyS0", "meters": [REGISTER]}
    for source in serial, modbus(meter(FLOW, analog=0), type="dnp3", outstation=1):
        with pytest.raises(InputError, match=r"sources\[2].*: sources\[1] has .* too"):
            load_config(written(tmp_path, source, source))


def test_every_kind_can_be_read(tmp_path):
    meters = [
        {"kind": kind, "bus": 4, "std": 1, "phasor": 1}
        | ({"to_bus": 5} if KINDS[kind].at_branch else {})
        for kind in metered()
    ]
    meters[0] |= {"bus": "Elm", "to_bus": "Fir"}
    save_grid(equipped_grid(), tmp_path / "grid.json")
    (source,) = load_config(written(tmp_path, pmu(*meters), model="ac", grid="grid.json")).sources
    assert (source.points[0].template.bus, source.points[0].template.to_bus) == (4, 5)
    assert [point.template.kind for point in source.points] == [m["kind"] for m in meters]
    assert [point.template.kind for point in source.angles] == ["angle", "current_angle"]


def test_a_kind_that_is_new_in_the_table_can_be_read_and_aged(tmp_path, monkeypatch):
    new = replace(KINDS["flow"], name="new", role=Role.MEASURED, limits=(2.0, 9.0), keys=None)
    monkeypatch.setitem(KINDS, "new", new)
    ageing = {"new": {"lifetime_s": 7}}
    config = load_config(written(tmp_path, modbus(REGISTER | {"kind": "new"}), ageing=ageing))
    reading = config.ageing.apply(config.sources[0].points[0].reading(3))
    assert (reading.kind, reading.value, reading.circuit, reading.lifetime_s) == ("new", 3, 1, 7)


def test_who_publishes_the_reference(tmp_path):
    own, reference = meter(ANGLE, phasor=1), meter(ANGLE, bus=1, phasor=2)
    assert load_config(written(tmp_path, modbus())).phase is None
    assert load_config(written(tmp_path, pmu(own))).phase.publisher == "bus1"
    config = load_config(written(tmp_path, pmu(own, reference), phase_from="bus4"))
    assert config.phase.point is config.sources[0].points[1]
    with pytest.raises(InputError, match="needs a c37118 angle meter at bus 1"):
        load_config(written(tmp_path, pmu(own), phase_from="bus4"))
    with pytest.raises(InputError, match="phase_from: ieee14 has no agent 'bus99'"):
        load_config(written(tmp_path, pmu(own), phase_from="bus99"))


def test_nothing_is_imported_before_it_is_needed():
    script = """if True:
        import sys
        from edgebp import AgentService
        AgentService("nodes/bus4.toml")
        print([m for m in sys.modules if m.startswith("edgebp.sources") or m.endswith(".phase")])
        AgentService("examples/substation.toml")
        print(sys.modules.keys() & {"pymodbus", "hat", "c104", "dnp3", "serial"})
    """
    done = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True)
    assert done.stdout == "[]\nset()\n", done.stderr
