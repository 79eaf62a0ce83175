"""Hostile arguments for the compiled kernel, which may raise anything but must not misuse memory.

    python -m harness.fuzz_kernel [--rounds N] [--seed N]

It builds a copy of the kernel with AddressSanitizer and UndefinedBehaviorSanitizer, and runs itself
on that. It needs gcc.
"""

import argparse
import contextlib
import importlib.util
import os
import subprocess
import sys
import sysconfig
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np

SOURCES = Path(__file__).parent.parent / "edgebp" / "kernel"
FLAGS = "-std=c11 -O1 -g -fsanitize=address,undefined -fno-sanitize-recover=all -shared -fPIC"
ODD = 0.0, -1.0, np.nan, np.inf, -np.inf, 1e308, 5e-324, 1e-150, 1e150
JUNK = None, -1, 2**31, 2**70, 1.5, "x", b"", (), [1.0], np.zeros(3, np.float32), np.zeros((2, 0))


def random_forest(rng):
    """The shapes of some clusters, and of links to other areas."""

    def some(width, count):
        return tuple(sorted(rng.choice(width, count, replace=False).tolist()))

    clusters = []
    for at in range(rng.integers(1, 7)):
        width, parent = int(rng.integers(1, 8)), int(rng.integers(at)) if at else None
        if parent is None or rng.random() < 0.1:
            clusters.append((width, None, (), ()))
        else:
            shared = rng.integers(min(width, clusters[parent][0]) + 1)
            clusters.append((width, parent, some(width, shared), some(clusters[parent][0], shared)))
    starts = rng.integers(len(clusters), size=rng.integers(3)).tolist()
    links = [(at, some(clusters[at][0], rng.integers(1, clusters[at][0] + 1))) for at in starts]
    return tuple(clusters), tuple(links)


def random_message(rng, width):
    height = rng.integers(width + 1)
    root = np.eye(height) + 0.2 * rng.normal(size=(height, height))
    rows = np.triu(rng.uniform(0.5, 1, (height, width)))
    return rows, root @ root.T + np.eye(height), rng.normal(size=height)


class Fuzzer:
    def __init__(self, kernel, seed):
        self.kernel, self.rng, self.outcomes = kernel, np.random.default_rng(seed), Counter()

    def pick(self, options):
        return options[self.rng.integers(len(options))]

    def spoilt(self, value):
        rng = self.rng
        if rng.random() < 0.15:
            return self.pick(JUNK)
        if isinstance(value, tuple) and value:
            at = rng.integers(len(value))
            return (
                *value[:at],
                *[self.spoilt(value[at])] * self.pick([0, 1, 1, 2]),
                *value[at + 1 :],
            )
        if isinstance(value, bytes):
            at = rng.integers(len(value) + 1)
            return value[:at] + rng.bytes(self.pick([0, 1, 8])) + value[at + self.pick([0, 1, 8]) :]
        if isinstance(value, np.ndarray) and value.size:
            if rng.random() < 0.3:
                return self.pick([value[1:], value[::-1], value.T, value[..., None], value.ravel()])
            value = value.copy()
            odd = ODD if value.dtype == float else (-1, 0, 1, 9, 2**62, -(2**63))
            value.flat[rng.integers(value.size, size=self.pick([1, 5]))] = self.pick(odd)
            return value
        return value + self.pick([-1, 1, 1000]) if isinstance(value, int) else value

    def call(self, function, *arguments):
        if self.rng.random() < 0.2:
            arguments = self.spoilt(arguments)
        try:
            result = function(*arguments)
        except Exception as error:
            assert not isinstance(error, SystemError), error
            self.outcomes[type(error).__name__] += 1
            return None
        self.outcomes["done"] += 1
        return result

    def propagation(self):
        rng, (clusters, links) = self.rng, random_forest(self.rng)
        if not (layer := self.call(self.kernel.Propagation, clusters, links, False)):
            return
        height = 0
        for turn in range(12):
            if turn == 0 or rng.random() < 0.1:
                heights = rng.integers(12, size=len(clusters))
                cells, height = heights @ [each[0] for each in clusters], heights.sum()
                self.call(layer.set_rows, heights, rng.integers(-1, 2, cells) * 1.5)
            if turn == 0 or rng.random() < 0.2:
                self.call(layer.set_precisions, rng.choice([0, 1e-60, 1, 3, 1e60], height))
                for at, (_, columns) in enumerate(links):
                    self.call(layer.receive, at, *random_message(rng, len(columns)))
            self.call(layer.set_means, rng.normal(size=height))
            for name in rng.choice(
                ["fitted", "variances", "residuals", "redundancy", "version"], 2
            ):
                self.call(getattr(layer, name))
            self.call(layer.message, int(rng.integers(len(links) + 1)))
            self.call(layer.form, int(rng.integers(len(links) + 1)))
            self.call(layer.belief, int(rng.integers(len(clusters))))
            first = rng.integers(height + 1, size=(rng.integers(4), 1))
            self.call(layer.covariances, first - rng.integers(3, size=(len(first), 3)))
            self.call(layer.supposing, int(rng.integers(height + 1)), 1e-60)

    def wire(self):
        """What is unpacked goes on into a product, as from a neighbour."""
        width = int(self.rng.integers(1, 9))
        rows, precision, mean = random_message(self.rng, width)
        layer = self.kernel.Propagation(
            ((width, None, (), ()),), ((0, tuple(range(width))),), False
        )
        for _ in range(10):
            packed = self.call(self.kernel.pack_shape, rows, precision) or ()
            shape = self.call(self.kernel.unpack_shape, len(rows), *packed) or ()
            self.call(
                layer.receive, 0, *shape, self.call(self.kernel.unpack_floats, mean.tobytes(), 1e50)
            )
            self.call(layer.belief, 0)
            self.call(self.kernel.is_finite, mean)

    def tangents(self):
        rng, height, width = self.rng, 5, 6
        places = np.c_[rng.integers(height, size=8), 2 * rng.integers(3, size=(8, 2))]
        linear = rng.integers(height, size=(2, 2)), rng.normal(size=2)
        table = rng.normal(size=height), places, rng.normal(size=(8, 4)), *linear
        layout = width * np.arange(height), height * width
        for _ in range(10):
            self.call(self.kernel.tangents, table, *layout, *rng.normal(size=(2, width)))

    def loads(self):
        rng, count = self.rng, int(self.rng.integers(4))
        flows, voltages, ratings, most = (rng.random((rows, count)) for rows in (4, 2, 6, 2))
        errors = tuple(rng.random(shape) for shape in [(count, 25), count, (count, 2), count])
        for _ in range(10):
            self.call(self.kernel.loads, flows, voltages, ratings, errors, most)

    def labels(self):
        for _ in range(10):
            self.call(self.kernel.label_of, 1.5j, ("real", "imag"), ((float,), (int, float)))

    def clusters(self):
        lengths = self.rng.integers(5, size=self.rng.integers(40))
        angles = self.rng.integers(1 + lengths.sum() // 2, size=lengths.sum())
        self.call(self.kernel.by_minimum_degree, lengths, angles, int(self.rng.integers(12)))


def fuzz(path, rounds, seed):
    spec = importlib.util.spec_from_file_location("compiled", path)
    fuzzer = Fuzzer(importlib.util.module_from_spec(spec), seed)
    for _ in range(rounds):
        for part in "propagation", "wire", "tangents", "loads", "labels", "clusters":
            getattr(fuzzer, part)()
    print(dict(fuzzer.outcomes))


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("--rounds", type=int, default=3000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--built", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.built:
        return fuzz(given.built, given.rounds, given.seed)
    with contextlib.ExitStack() as stack:
        built = Path(stack.enter_context(tempfile.TemporaryDirectory()), "compiled.so")
        headers, sources = f"-I{sysconfig.get_path('include')}", SOURCES.glob("*.c")
        subprocess.run(["gcc", *FLAGS.split(), headers, *sources, "-lm", "-o", built], check=True)
        library = subprocess.check_output(["gcc", "-print-file-name=libasan.so"], text=True).strip()
        # Python's own allocator would hide its blocks' bounds, and Python leaks at exit by design.
        options = "detect_leaks=0:allocator_may_return_null=1"
        watched = {"LD_PRELOAD": library, "PYTHONMALLOC": "malloc", "ASAN_OPTIONS": options}
        command = sys.executable, "-m", "harness.fuzz_kernel", *sys.argv[1:], "--built", built
        return subprocess.run(command, env=os.environ | watched).returncode


if __name__ == "__main__":
    sys.exit(main())
