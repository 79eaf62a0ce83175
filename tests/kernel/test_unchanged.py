"""What has not changed is no news, in either kernel. Agents save their work and bytes by that."""

import operator

import numpy as np
import pytest

from edgebp import kernel
from edgebp.solver.messages.propagation import Propagation
from harness.needs import need

IN, OUT = 0, 1


class Chain:
    """Three unknowns in two clusters: a message gives x, and y - x and z - y are measured."""

    def __init__(self, kind):
        clusters = (2, None, (), ()), (2, 0, (0,), (1,))
        self.tree = kind(clusters, ((0, (0,)), (1, (1,))), False)
        self.give()

    def give(self, x=1.0, x_precision=1.0, rise=2.0, rise_precision=2.0):
        """Give everything again, in new arrays. Return whether the message was news."""
        self.tree.set_rows(np.array([1, 1]), np.array([-1.0, 1.0, -1.0, 1.0]))
        self.tree.set_precisions(np.array([rise_precision, 4.0]))
        self.tree.set_means(np.array([rise, 4.0]))
        return self.tree.receive(IN, np.ones((1, 1)), np.array([[x_precision]]), np.array([x]))

    def z(self):
        """Return the mean and the variance that the outgoing message gives."""
        row, precision, mean = (each.item() for each in self.tree.message(OUT))
        return mean / row, 1 / (precision * row**2)

    def counters(self):
        self.tree.message(OUT)
        return self.tree.form(OUT), self.tree.weights_version(), self.tree.version()

    def risen(self, before):
        return list(map(operator.gt, self.counters(), before))


@pytest.fixture(params=["c", "numpy"])
def chain(request):
    if request.param == "numpy":
        return Chain(kernel.references["Propagation"])
    need(kernel.NAME == "c", "the compiled kernel")
    return Chain(Propagation)


def same_arrays(these, those):
    return list(map(operator.is_, these, those))


def test_the_same_inputs_again_give_the_same_arrays_and_counters(chain):
    message, counters = chain.tree.message(OUT), chain.counters()
    assert chain.z() == pytest.approx((1 + 2 + 4, 1 + 1 / 2 + 1 / 4))
    assert chain.give() is False
    assert same_arrays(chain.tree.message(OUT), message) == [True, True, True]
    assert chain.counters() == counters


@pytest.mark.parametrize(("change", "news"), [({"x": 11.0}, True), ({"rise": 12.0}, False)])
def test_a_new_value_keeps_the_rows_the_precision_and_the_form(chain, change, news):
    message, counters = chain.tree.message(OUT), chain.counters()
    assert chain.give(**change) is news
    assert chain.z() == pytest.approx((17, 1.75))
    assert same_arrays(chain.tree.message(OUT), message) == [True, True, False]
    assert chain.risen(counters) == [False, False, True]


@pytest.mark.parametrize(
    ("change", "news", "variance"),
    [({"x_precision": 0.5}, True, 2.75), ({"rise_precision": 1.0}, False, 2.25)],
)
def test_a_new_weight_gives_a_new_form_and_leaves_the_old_arrays_alone(
    chain, change, news, variance
):
    message, counters = chain.tree.message(OUT), chain.counters()
    held = [each.tolist() for each in message]
    assert chain.give(**change) is news
    assert chain.z() == pytest.approx((7, variance))
    assert chain.risen(counters) == [True, True, True]
    assert [each.tolist() for each in message] == held
