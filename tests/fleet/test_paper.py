from edgebp.fleet.emulation import Emulation
from edgebp.fleet.scenario import Scenario
from edgebp.fleet.stage import SimulatedStage
from edgebp.grid.load import load_grid
from edgebp.grid.prior import Prior
from edgebp.protocol.plan import Plan

IEEE14 = load_grid("ieee14")


async def snapshots(name, sample_s):
    script = Scenario(name).script(IEEE14)
    plan, seen = Plan(Prior(IEEE14, script.history)), []
    stage = SimulatedStage(plan, script.age_step_s)
    await stage.open()
    await Emulation(plan, script, stage, sample_s=sample_s, observers=[seen.append]).run()
    return seen


async def test_in_case_1_each_reading_reveals_one_bus_and_none_is_right_before():
    between_readings = (await snapshots("paper-1", 0.5))[1::2]
    assert len(between_readings) == 14
    for readings, snapshot in enumerate(between_readings):
        assert snapshot.settled
        for entry in snapshot.result["buses"]:
            error = abs(entry["angle_deg"] - snapshot.truth.angles_deg[entry["bus"]])
            assert entry["observable"] == (entry["bus"] <= readings + 1)
            assert error < 1e-6 if entry["observable"] else error > 0.1
