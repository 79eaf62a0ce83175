"""Each limit in docs/reference/method.md, from just under it and just over it.

Meters of one angle make the sums easy: the prediction for each is the mean of the others.
"""

import math

import pytest

from edgebp import Branch, Bus, Estimator, Grid, Reading

PAIR = Grid("pair", 100.0, (Bus(1, reference=True), Bus(2)), (Branch(1, 2, 0.1),))
SPREAD = math.sqrt(1 + 1 / 2)  # of one meter against the mean of two others


def audit_of(estimator, *values):
    for row, value in enumerate(values, 1):
        estimator.feed(Reading("angle", 2, value, 1.0, meter=str(row), row=row))
    return estimator.audit()


def rejected(audit):
    return [each.reading.row for each in audit.residuals if each.rejected]


@pytest.mark.parametrize("mode", ["flag", "reject"])
@pytest.mark.parametrize("share", [0.999, 1.001])
@pytest.mark.parametrize(
    ("options", "threshold"), [({}, 4), ({"threshold": 2.5}, 2.5), ({"threshold": 9}, 9)]
)
def test_a_reading_is_bad_just_over_the_threshold_which_is_4_by_default(
    options, threshold, share, mode
):
    estimator, value = Estimator(PAIR, bad_data=mode, **options), share * threshold * SPREAD
    audit, bad = audit_of(estimator, 0, 0, value), [3] if share > 1 else []
    assert audit.residuals[2].normalized == pytest.approx(share * threshold)
    assert [each.reading.row for each in audit.bad_data] == bad
    assert rejected(audit) == (bad if mode == "reject" else [])
    assert estimator.estimate().angles_deg[1] == pytest.approx(0 if rejected(audit) else value / 3)


def test_nothing_is_rejected_by_default():
    assert rejected(audit_of(Estimator(PAIR), 0, 0, 50)) == []


def test_two_bad_meters_are_rejected_though_their_residuals_are_equal():
    assert rejected(audit_of(Estimator(PAIR, bad_data="reject"), 10, -10, 0, 0, 0)) == [1, 2]


@pytest.mark.parametrize(("share", "expected"), [(0.99, []), (1.01, [3])])
@pytest.mark.parametrize(
    ("options", "lead"), [({}, 9), ({"threshold": 2}, 9 / 4), ({"threshold": 8}, 36)]
)
def test_a_meter_is_rejected_only_with_a_lead_of_9_which_follows_the_threshold_squared(
    options, lead, share, expected
):
    """Dropping one of three leaves a chi-square of the others' gap² over their variances."""
    estimator = Estimator(PAIR, bad_data="reject", **options)
    estimator.feed(Reading("angle", 2, 0.0, 1.0, meter="1", row=1))
    estimator.feed(Reading("angle", 2, 0.0, 10.0, meter="2", row=2))
    estimator.feed(Reading("angle", 2, math.sqrt(share * lead * 101), 1.0, meter="3", row=3))
    audit = estimator.audit()
    assert rejected(audit) == expected
    assert [each.meter for each in audit.diagnosis] == (["3"] if expected else ["3", "1"])


@pytest.mark.parametrize(("share", "cause"), [(0.99, "sign"), (1.01, "meter")])
@pytest.mark.parametrize(("threshold", "misfit"), [(4, 5), (2, 5 / 4), (8, 20)])
def test_a_reversed_sign_may_misfit_by_5_which_follows_the_threshold_squared(
    threshold, misfit, share, cause
):
    reversed_value = -50 - math.sqrt(share * misfit) * SPREAD
    audit = audit_of(Estimator(PAIR, threshold=threshold), 50, 50, reversed_value)
    assert [(each.cause, each.meter) for each in audit.diagnosis] == [(cause, "3")]


@pytest.mark.parametrize(("chi_square", "passed"), [(6.63, True), (6.64, False)])
def test_the_chi_square_test_fails_under_one_percent(chi_square, passed):
    """The tables give 6.635 for one degree of freedom."""
    found = audit_of(Estimator(PAIR), 0, math.sqrt(2 * chi_square)).to_json()["chi_square"]
    assert found["value"] == pytest.approx(chi_square)
    assert (found["degrees_of_freedom"], found["passed"]) == (1, passed)


@pytest.mark.parametrize("std", [2e-11, 0.5e-11, 1e-30])
def test_a_reading_is_tested_however_accurate_it_claims_to_be_unless_it_is_critical(std):
    estimator = Estimator(PAIR)
    estimator.feed(Reading("angle", 2, 3.0, std, meter="fine", row=2))
    assert estimator.audit().residuals[0].normalized is None
    assert audit_of(estimator, 0).residuals[1].normalized == pytest.approx(3.0)


def test_an_estimator_judges_every_reading_afresh():
    estimator = Estimator(PAIR, bad_data="reject")
    assert rejected(audit_of(estimator, 0, 0, 20)) == [3]
    assert rejected(audit_of(estimator, 20, 0, 20)) == [2]
