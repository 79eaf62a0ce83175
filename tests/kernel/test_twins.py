"""The compiled kernel beside the Python that it stands in for. The oracles judge both elsewhere."""

import ast
import random
import sys
from dataclasses import replace

import numpy as np
import pytest

from edgebp import kernel, load_grid
from edgebp.errors import ProtocolError
from edgebp.grid.equations import tangents
from edgebp.grid.state import GridState
from edgebp.measurement.models import AC
from edgebp.measurement.prior import Prior
from edgebp.measurement.reading import NAMES, TYPES, Reading, label_of
from edgebp.protocol.wire import matrices
from edgebp.solver.area import Area
from edgebp.solver.magnitudes import BranchErrors, loads
from edgebp.solver.messages.propagation import Propagation
from edgebp.solver.trees.clusters import by_minimum_degree
from harness.commands import run
from harness.fuzz_kernel import random_forest, random_message
from harness.needs import need, program
from tests.protocol.test_bad_messages import mutated


@pytest.fixture(autouse=True)
def compiled():
    need(kernel.NAME == "c", "the compiled kernel")


def information(rows, precision, mean):
    """Equal Gaussians may be written in different rows."""
    return np.r_[(rows.T @ precision @ rows).ravel(), rows.T @ precision @ mean]


@pytest.mark.seeds(30, 200)
def test_they_propagate_alike_through_any_changes(seed):
    rng = np.random.default_rng(seed)
    clusters, links = random_forest(rng)
    twins = [
        each(clusters, links, False) for each in (Propagation, kernel.references["Propagation"])
    ]

    def alike(name, *arguments, through=np.asarray):
        ours, reference = (through(getattr(each, name)(*arguments)) for each in twins)
        np.testing.assert_allclose(ours, reference, rtol=1e-7, atol=1e-9, err_msg=name)

    def give(name, *arguments):
        for each in twins:
            getattr(each, name)(*arguments)

    for turn in range(14):
        if turn in (0, 10):
            blocks = [
                np.r_[np.eye(width), rng.integers(-2, 3, (rng.integers(6), width))]
                for width, *_ in clusters
            ]
            give("set_rows", np.array([len(each) for each in blocks]), np.concatenate(blocks, None))
            firm = np.concatenate([np.arange(len(each)) < each.shape[1] for each in blocks])
        if turn in (0, 7, 8, 10):
            give("set_precisions", np.maximum(0.1 * firm, rng.choice([0, 1, 50], len(firm))))
        for at, (_, columns) in enumerate(links if turn in (0, 9) else ()):
            give("receive", at, *random_message(rng, len(columns)))
        give("set_means", rng.normal(size=len(firm)))
        asked = [(name,) for name in ("fitted", "variances", "residuals", "redundancy")]
        asked += [("belief", len(clusters) - 1), *(("message", at) for at in range(len(links)))]
        for name, *place in (asked[at] for at in rng.permutation(len(asked))):
            alike(name, *place, through=(lambda a: information(*a)) if place else np.asarray)
        alike("supposing", int(rng.integers(len(firm))), 0.01)
        starts = np.cumsum([0, *map(len, blocks)])
        held = rng.integers(len(blocks), size=(4, 1))
        groups = rng.integers(starts[held], starts[held + 1], (4, 3))
        alike("covariances", np.where(rng.random((4, 3)) < 0.2, -1, groups))
    for each in twins:
        own = np.arange(len(firm))[:, None]
        np.testing.assert_allclose(each.covariances(own)[:, 0], each.variances(), atol=1e-12)
        for apart in [[0, len(firm)], *[[0, len(firm) - 1]] * (len(blocks) > 1)]:
            with pytest.raises(ValueError, match="not of one cluster"):
                each.covariances(np.array([apart]))


@pytest.mark.seeds(20, 100)
def test_they_plan_the_same_clusters(seed):
    """A monitor with one kernel checks the work of an agent with the other."""
    rng = np.random.default_rng(seed)
    lengths = rng.integers(6, size=rng.integers(1, 300))
    near = np.repeat(np.arange(len(lengths)), lengths) + rng.geometric(0.1, lengths.sum())
    given = lengths, np.unique(near, return_inverse=True)[1], int(rng.integers(1, 30))
    assert by_minimum_degree(*given) == kernel.references["by_minimum_degree"](*given)


def test_their_tangents_are_alike():
    grid = load_grid("ieee30")
    area = Area(Prior(grid, model=AC), GridState(grid), list(grid.position), {}, cluster_size=60)
    table = area.linearisation().rows.equations.table
    height, slopes = len(table.constants), np.linspace(-2, 2, len(table.slopes))
    table = table._replace(constants=np.arange(height) / 7, slopes=slopes)
    point = np.random.default_rng(0).normal([-10, 1], [10, 0.1], (30, 2)).ravel()
    arguments = table, 60 * np.arange(height), 60 * height, point, point - 1
    both = tangents(*arguments), kernel.references["tangents"](*arguments)
    for ours, reference in zip(*both, strict=True):
        np.testing.assert_allclose(ours, reference, rtol=1e-11, atol=1e-9)


def test_their_loads_are_alike():
    """Some branches are idle, dead, unrated or widened, at one end or both."""
    rng, count = np.random.default_rng(0), 300

    def some(array, other):
        return np.where(rng.random(array.shape) < 0.3, other, array)

    flows = rng.normal(size=(4, count)) * some(np.ones(count), 0.0)
    voltages = some(rng.normal(1, 0.1, (2, count)), rng.choice([0, 0.01, -1], (2, count)))
    ratings, most = (some(rng.uniform(0.1, 2, (rows, count)), np.nan) for rows in (6, 2))
    roots = rng.normal(size=(count, 5, 5)) * some(np.ones((count, 1, 1)), 0.0)
    covariances = (roots @ roots.transpose(0, 2, 1)).reshape(count, 25)
    own = some(rng.normal(size=(count, 2)), 0.0)
    errors = BranchErrors(covariances, 9 * rng.random(count), own, rng.random(count))
    for more in (None, None), (errors, None), (errors, most):
        given = flows, voltages, ratings, *more
        np.testing.assert_allclose(loads(*given), kernel.references["loads"](*given), rtol=1e-10)
    for at in range(3):
        with pytest.raises(ValueError, match="wrong shape"):
            loads(*given[:at], given[at][:, 1:].copy(), *given[at + 1 :])


def test_their_labels_are_alike():
    reading, labelled = Reading("flow", 1, 2.0, 3.0, to_bus=4), 0
    for name in NAMES:
        for field in None, True, 1, 1.5, np.float64(1), "x", [1]:
            given = replace(reading, **{name: field}), NAMES, TYPES
            assert label_of(*given) == kernel.references["label_of"](*given)
            labelled += bool(label_of(*given))
    assert labelled == sum(map(len, TYPES))


def test_they_pack_the_same_bytes_and_accept_the_same_shapes():
    rng, spoiler, reasons = np.random.default_rng(0), random.Random(0), set()

    def outcome(unpack, fields):
        try:
            return [each.tolist() for each in unpack(*fields)]
        except ProtocolError as error:
            return error.reason
        except (TypeError, ValueError):
            return "malformed"

    for _ in range(3000):
        rows, precision, _ = random_message(rng, int(rng.integers(1, 7)))
        precision[:1, :1] *= rng.choice([1, 1, 1, -1, 0.01, 1e-200])
        packed = matrices.pack_shape(rows, precision)
        assert packed == kernel.references["pack_shape"](rows, precision)
        fields = mutated(spoiler, list(packed)) if rng.random() < 0.7 else packed
        fields = [len(rows), *fields] if isinstance(fields, list | tuple) else []
        ours = outcome(matrices.unpack_shape, fields)
        assert ours == outcome(kernel.references["unpack_shape"], fields), fields
        reasons.add(ours if isinstance(ours, str) else "taken")
    assert reasons == {"taken", "malformed", "shape", "numbers", "precision"}


@pytest.mark.slow
def test_hostile_arguments_misuse_no_memory():
    program("gcc")
    outcomes = run(sys.executable, "-m", "harness.fuzz_kernel", "--rounds", "1000").stdout
    assert ast.literal_eval(outcomes).keys() >= {"done", "Breakdown", "ProtocolError", "ValueError"}
