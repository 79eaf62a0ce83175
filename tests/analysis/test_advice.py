import random
from dataclasses import replace

import numpy as np
import pytest

from edgebp import Branch, Bus, Grid, InputError, Reading, advise, load_grid
from edgebp.analysis.advice.metering import Metering
from edgebp.grid.state import GridState
from edgebp.measurement.prior import Prior
from edgebp.measurement.reading import locate
from edgebp.solver.area import Area
from harness.cases import fed, scada
from harness.equipped import EquippedCase, shunt, tap
from harness.meterings import AcMetering, DcMetering, site

AC_CASES = "case14", "case24_ieee_rts", "case30"  # the last two need several clusters
IEEE14 = load_grid("ieee14")


def metering(model, seed):
    rng = random.Random(seed)
    return DcMetering(rng) if model == "dc" else AcMetering(rng, AC_CASES[seed % 3])


def installed(meters):
    return [meter.reading(float(meter.kind == "voltage")) for meter in meters]


def unobservable(estimator):
    buses = estimator.estimate().to_json()["buses"]
    return [b["bus"] for b in buses if not (b["observable"] and b.get("voltage_observable", True))]


def untestable(estimator):
    residuals = estimator.audit().residuals
    return {(site(r.reading), r.reading.meter) for r in residuals if r.normalized is None}


def critical(advice):
    return {(site(each.reading), each.reading.meter) for each in advice.critical}


def assert_fewest(peer, advice):
    added = installed(advice.add)
    assert len(added) == peer.deficiency(peer.meters)
    assert peer.deficiency(peer.meters + added) == 0
    unreferenced = [i for i in peer.islands if not any(bus.reference for bus in i)]
    angles = [meter.bus for meter in added if meter.kind == "angle"]
    assert len(angles) == sum(b.number in angles for island in unreferenced for b in island)
    assert len(angles) <= len(unreferenced)


def assert_critical(peer, advice):
    """By the rank without each meter, and again with its check."""

    def is_needed(meter, meters):
        return peer.deficiency([m for m in meters if m is not meter]) > peer.deficiency(meters)

    needed = {(site(m), m.meter): m for m in peer.meters if is_needed(m, peer.meters)}
    assert critical(advice) == set(needed)
    for each in advice.critical:
        meter = needed[site(each.reading), each.reading.meter]
        assert not is_needed(meter, peer.meters + installed([each.check]))


def assert_best(peer, advice):
    meters = peer.meters + installed([*advice.add, *advice.firm])
    has_pmus = any(meter.kind == "angle" for meter in peer.meters)
    tried = [
        Reading(kind, bus, 0.0, advice.assumed[kind].std, to_bus=to_bus, circuit=circuit)
        for kind, bus, to_bus, circuit in peer.rows
        if (kind != "angle" or has_pmus) and not ("injection" in kind and bus in peer.bare)
    ]
    before, after = peer.stds(meters), {site(new): peer.stds([*meters, new]) for new in tried}

    def worst(stds, kind):
        return max(std for key, std in stds.items() if key[0] == kind)

    found = {each.of: each for each in advice.improve}
    for kind in ("angle", "voltage")[: 1 + (peer.model == "ac")]:
        least = min((worst(stds, kind) for stds in after.values()), default=worst(before, kind))
        if (best := found.get(kind)) is None:
            assert least == pytest.approx(worst(before, kind), rel=1e-6)
            continue
        chosen = after[site(best.meter)]
        for std in (worst(before, kind), before[kind, best.worst_bus, None, None]):
            assert best.worst_std == pytest.approx(std, rel=1e-6)
        for std in (least, worst(chosen, kind), chosen[kind, best.worst_bus_after, None, None]):
            assert best.worst_std_after == pytest.approx(std, rel=1e-6)


@pytest.mark.seeds(30, 300)
def test_dc_advice_agrees_with_exact_rank_and_brute_force(seed):
    peer = metering("dc", seed)
    advice = advise(peer.grid, peer.readings, **peer.options)
    assert_fewest(peer, advice)
    assert_critical(peer, advice)
    assert_best(peer, advice)


@pytest.mark.seeds(2, 8)
def test_so_does_advice_on_a_grid_of_several_clusters(seed):
    peer = DcMetering(random.Random(seed), load_grid("ieee57"))
    advice = advise(peer.grid, peer.readings, **peer.options)
    assert_fewest(peer, advice)
    assert_best(peer, advice)


@pytest.mark.seeds(3, 30)
def test_ac_advice_agrees_with_the_rank_of_pypowers_jacobian(seed):
    peer = metering("ac", seed)
    advice = advise(peer.grid, peer.readings, **peer.options)
    assert_fewest(peer, advice)
    assert_critical(peer, advice)


@pytest.mark.seeds(8, 100)
def test_dc_advice_with_a_model_error_has_the_estimators_standard_deviations(seed):
    peer = DcMetering(random.Random(seed), load_grid("ieee57") if seed % 8 == 7 else None)
    options = peer.options | {"model_error": 5}
    # The errors go by the flows, so every meter reads what the file's power flow has.
    flowing = Prior(peer.grid).power_flow

    def reading(meters):
        return [replace(m, value=flowing[locate(m, peer.grid)]) for m in meters]

    def worst_std(*more):
        return fed(peer.grid, [*meters, *reading(more)], **options).estimate().angle_stds_deg.max()

    meters = reading(peer.meters)
    meters += reading(installed(advise(peer.grid, meters, **peer.options).add))
    advice = advise(peer.grid, meters, **options)
    assert not advice.add
    assert critical(advice) == untestable(fed(peer.grid, meters, **options))
    for best in advice.improve:
        assert best.worst_std == pytest.approx(worst_std(), rel=1e-6)


def test_the_best_dc_meter_under_a_model_error_is_so_by_the_estimator():
    lossless = replace(IEEE14, branches=[replace(b, resistance_pu=0.0) for b in IEEE14.branches])
    every = scada(lossless)
    meters = [each for each in every if each.kind == "injection"]

    def worst_std(*more):
        return fed(lossless, [*meters, *more], model_error=10).estimate().angle_stds_deg.max()

    (best,) = advise(lossless, meters, model_error=10).improve
    assert best.worst_std == pytest.approx(worst_std(), rel=1e-6)
    assert best.worst_std > 3 * advise(lossless, meters).improve[0].worst_std
    least = min(worst_std(replace(each, meter="new")) for each in every)
    assert best.worst_std_after == pytest.approx(least, rel=1e-6)


@pytest.mark.parametrize("equipment", [[], [tap(0)]], ids=["unreported", "reported"])
@pytest.mark.parametrize("currents", [(), (4, 9)], ids=["powers", "currents"])
def test_ac_advice_with_a_model_error_has_the_estimators_standard_deviations(equipment, currents):
    """The readings are the file's own power flow, at which advice linearises. An estimate also has
    pseudo-measurements, which are far looser than these meters."""
    case = EquippedCase(loading=1.0)
    meters = [*equipment, *(each for each in case.scada() if "flow" not in each.kind)]
    meters += case.meters(
        ("current", "current_angle"), currents, {"current": 2, "current_angle": 1}
    )
    options = {"model": "ac", "model_error": 10}
    advice = advise(case.grid, meters, **options)
    exact = advise(case.grid, meters, model="ac")
    assert not advice.add and not advice.firm
    assert advice.improve[0].worst_std > 1.5 * exact.improve[0].worst_std
    true = {site(each): each for each in case.readings()}
    for best in advice.improve:
        new = replace(true[site(best.meter)], std=best.meter.std, meter="new")
        for more, std in ([], best.worst_std), ([new], best.worst_std_after):
            estimate = fed(case.grid, meters + more, **options).estimate()
            stds = estimate.angle_stds_deg if best.of == "angle" else estimate.voltage_stds_pu
            assert std == pytest.approx(stds.max(), rel=0.01)


@pytest.mark.seeds(2, 12)
@pytest.mark.parametrize("model", ["dc", "ac"])
def test_with_a_model_error_the_advised_meters_do_for_the_estimator_what_is_claimed(model, seed):
    peer = metering(model, seed)
    options = peer.options | {"model_error": 5}
    advice = advise(peer.grid, peer.readings, **options)
    assert advice.unobservable == unobservable(fed(peer.grid, peer.readings, **options))
    assert not unobservable(fed(peer.grid, peer.readings + installed(advice.add), **options))
    checks = [replace(c, meter="check") for c in installed(e.check for e in advice.critical)]
    checked = advise(peer.grid, peer.readings + checks, **options)
    assert not critical(advice) & critical(checked)


def test_a_faulty_model_error_is_refused():
    with pytest.raises(InputError, match="model_error is 50: it is a percentage"):
        advise(IEEE14, [], model_error=50)


@pytest.mark.seeds(2, 12)
def test_ac_weak_holds_and_the_best_further_meter_agree_with_brute_force(seed):
    peer = AcMetering(random.Random(seed), AC_CASES[seed % 6 == 5])
    advice = advise(peer.grid, peer.readings, **peer.options)
    assert_best(peer, advice)
    limits = {"angle": 2.0, "voltage": 0.02}
    stds = peer.stds(peer.meters + installed(advice.add))
    firmed = peer.stds(peer.meters + installed([*advice.add, *advice.firm]))
    weak = {key[:2]: std for key, std in stds.items() if std > limits.get(key[0], np.inf)}
    assert {(w.kind, w.bus): w.std for w in advice.weak} == pytest.approx(weak, rel=1e-4)
    for each in advice.weak:
        assert each.firmed_std == pytest.approx(firmed[each.kind, each.bus, None, None], rel=1e-6)
        assert each.firmed_std <= limits[each.kind]


@pytest.mark.seeds(2, 12)
@pytest.mark.parametrize("model", ["dc", "ac"])
def test_the_estimator_bears_the_advice_out(model, seed):
    peer = metering(model, seed) if model == "dc" else AcMetering(random.Random(seed), "case14")
    advice = advise(peer.grid, peer.readings, **peer.options)
    estimator = fed(peer.grid, peer.readings, **peer.options)
    assert advice.unobservable == unobservable(estimator)
    assert critical(advice) == untestable(estimator)
    checks = installed({each.check for each in advice.critical})
    assert not critical(advice) & untestable(fed(peer.grid, peer.readings + checks, **peer.options))
    assert not unobservable(fed(peer.grid, peer.readings + installed(advice.add), **peer.options))


def test_a_grid_of_many_clusters_gets_the_stds_of_its_estimate():
    grid, rng = load_grid("ieee118"), random.Random(1)
    readings = [reading for reading in scada(grid) if rng.random() < 0.2]
    advice = advise(grid, readings, zero_injection=True)
    readings += installed(advice.add)
    (best,) = advice.improve
    for more, std in (([], best.worst_std), ([best.meter.reading(0, "x")], best.worst_std_after)):
        estimate = fed(grid, readings + more, zero_injection=True).estimate()
        assert estimate.angle_stds_deg.max() == pytest.approx(std, rel=1e-6)


def test_the_sparse_covariance_is_the_dense_one():
    grid = load_grid("ieee118")
    peer, readings = DcMetering(random.Random(0), grid, switchings=0), scada(grid)[::2]
    readings += installed(advise(grid, readings).add)
    area = Area(Prior(grid), GridState(grid), list(grid.position), {})
    for reading in readings:
        area.meters.put(locate(reading, grid), reading)
    own = Metering(area)
    sites = {site(own.new_meter(row)): row for row in own.row_of.values()}
    rows = np.array([[float(entry) for entry in peer.rows[key]] for key in sites])
    measured = np.array([[float(entry) for entry in peer.rows[site(r)]] for r in readings])
    expected = rows @ np.linalg.inv(measured.T @ measured) @ rows.T
    covariance, places = own.covariance([]), np.array(list(sites.values()))
    found = np.array(list(covariance.of_each(places)))[:, places]
    np.testing.assert_allclose(found, expected, atol=1e-7)
    np.testing.assert_allclose(covariance.variances(places), expected.diagonal(), atol=1e-7)


def test_a_check_gives_a_useful_redundancy_and_serves_several_meters():
    tree = installed(advise(IEEE14, []).add)
    advice = advise(IEEE14, tree)
    checks = {each.check for each in advice.critical}
    assert len(advice.critical) == 13
    assert len(checks) < 8
    assert not any(check.second for check in checks)
    for each in advice.critical:
        wrong = replace(each.reading, value=13 * each.reading.std)
        audit = fed(IEEE14, [*tree, wrong, each.check.reading(0.0, "check")]).audit()
        assert site(wrong) in [site(bad.reading) for bad in audit.bad_data]


def test_an_unmetered_grid_gets_one_voltage_and_pairs_of_flows():
    added = advise(IEEE14, [], model="ac").add
    places = {kind: [site(m)[1:] for m in added if m.kind == kind] for kind in ("flow", "q_flow")}
    assert places["flow"] == places["q_flow"]
    assert len(places["flow"]) == 13
    assert [site(m) for m in added if m.to_bus is None] == [("voltage", 1, None, None)]


@pytest.mark.parametrize("name", ["ieee30", "ieee57"])
def test_paired_meters_are_completed_by_pairs(name):
    grid = load_grid(name)
    readings = [
        Reading(kind, bus, 0.0, 1.0)
        for bus in list(grid.position)[1::2]
        for kind in ("injection", "q_injection")
    ]
    added = advise(grid, readings, model="ac").add
    active, reactive = ({site(m)[1:] for m in added if m.kind == k} for k in ("flow", "q_flow"))
    assert active == reactive
    assert 2 * len(active) == len(added) - 1


def test_a_voltage_known_only_through_losses_is_said_to_be():
    readings = [each for each in EquippedCase().scada() if each.kind != "voltage"]
    advice = advise(IEEE14, readings, model="ac")
    assert (advice.add, advice.no_voltage_meter) == ([], [1])
    assert [site(meter) for meter in advice.firm] == [("voltage", 1, None, None)]


def test_only_a_current_with_its_angle_makes_a_bus_observable():
    case = EquippedCase()
    cut_off = [
        each
        for each in case.scada()
        if 14 not in (each.bus, each.to_bus) and not ("injection" in each.kind and each.bus > 8)
    ]
    stds = {"current": 2.0, "current_angle": 0.1}
    for kinds, lacking in ((["current"], 2), (list(stds), 0)):
        readings = cut_off + case.meters(kinds, [14], stds)
        advice = advise(case.grid, readings, model="ac")
        assert len(advice.add) == lacking
        assert critical(advice) == untestable(fed(case.grid, readings, model="ac"))


def test_an_ammeter_checks_a_meter_as_in_the_audit():
    case = EquippedCase()
    tree = {site(meter) for meter in advise(case.grid, [], model="ac").add}
    readings = [each for each in case.scada() if site(each) in tree]
    readings += case.meters(["current"], [9], {"current": 2.0})
    found = critical(advise(case.grid, readings, model="ac"))
    assert found == untestable(fed(case.grid, readings, model="ac"))
    assert 0 < len(found) < len(tree)


def test_taps_and_shunts_count():
    """At the file's voltages, PYPOWER's Jacobian with the equipment moved gives the figure."""
    case = EquippedCase(position=8, sections=2)
    readings = case.scada()
    rows = case.jacobian(case.filed)[[each.row for each in readings]][:, case.free]
    inverse = np.linalg.pinv(rows / np.array([[each.std] for each in readings]))
    expected = np.linalg.norm(inverse, axis=1)[:13].max()
    for states in ([tap(8), shunt(2)], [tap(8)], [shunt(2)]):
        found = advise(case.grid, readings + states, model="ac").improve[0].worst_std
        assert (found == pytest.approx(expected, rel=1e-6)) == (len(states) == 2)


def test_old_meters_count_and_equipment_is_as_it_last_reported():
    meters = [replace(each, time=0.0, lifetime_s=1.0) for each in scada(IEEE14)]
    opened, closed = (Reading("breaker", 7, k, to_bus=8, time=1e4 * (k + 1)) for k in (0, 1))
    assert not advise(IEEE14, [closed, *meters, opened]).add
    advice = advise(IEEE14, [*meters, opened])
    assert [site(meter) for meter in advice.add] == [("angle", 8, None, None)]
    assert {(each.bus, each.to_bus) for each in advice.set_aside} == {(7, 8), (8, 7)}


def test_a_hold_too_weak_for_the_estimate_gets_a_meter():
    """The rank is full, but bus 3 is seen only through a branch of 1e6 p.u."""
    lines = Branch(1, 2, 0.1), Branch(2, 3, 0.1), Branch(1, 3, 1e6)
    grid = Grid("weak", 100.0, (Bus(1, reference=True), Bus(2), Bus(3)), lines)
    readings = [Reading("flow", 1, 0, 1.0, to_bus=2), Reading("flow", 1, 0, 5.0, to_bus=3)]
    assert unobservable(fed(grid, readings)) == [3]
    (meter,) = advise(grid, readings).add
    assert not unobservable(fed(grid, [*readings, meter.reading(0.0)]))


def test_what_the_estimate_calls_observable_gets_no_meter_however_loosely_it_is_held():
    grid = Grid("pair", 100.0, (Bus(1, reference=True), Bus(2)), (Branch(1, 2, 0.1),))
    advice = advise(grid, [Reading("flow", 1, 0.0, 2e6, to_bus=2)])
    assert advice.add == advice.unobservable == []
    assert advice.improve[0].worst_std == pytest.approx(np.degrees(2e6 / 100 * 0.1))


def test_the_accuracy_assumed_is_the_median_of_real_meters():
    stds = {2: 0.5, 3: 0.7, 4: 3.0, 5: 1e9}
    advice = advise(IEEE14, [Reading("injection", bus, 0.0, std) for bus, std in stds.items()])
    assert len(advice.add) == 13 - 3
    assert {meter.std for meter in advice.add} == {0.7}
    assert advice.to_json()["assumed"]["angle"] == {"std": 0.05, "median_of": None}


def test_bad_input_is_refused():
    with pytest.raises(InputError, match="reading 1: ieee14 has no bus 15"):
        advise(IEEE14, [Reading("angle", bus, 0.0, 1.0) for bus in (14, 15)])
    with pytest.raises(InputError, match="reading 0: a voltage reading needs the AC model"):
        advise(IEEE14, [Reading("voltage", 1, 1.0, 1.0)])
    with pytest.raises(InputError, match="model is dc or ac"):
        advise(IEEE14, [], model="AC")
    large = Grid("large", 100.0, [Bus(n, reference=n == 1) for n in range(1, 3002)], ())
    with pytest.raises(InputError, match="3,001 buses: advice in AC is for grids of up to 3,000"):
        advise(large, [], model="ac")
