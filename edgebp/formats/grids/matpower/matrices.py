"""The MATLAB matrix operations that case files need. Every value has two dimensions."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from edgebp.formats.grids.matpower.scanner import Refusal

Matrix = NDArray[Any]  # of float64, or of bool where it is a mask
Subscript = Matrix | None  # None stands for a lone colon

MAX_ELEMENTS = 20_000_000  # the branches of MATPOWER's 82,000-bus case take 2.2 million

CONSTANTS = {"pi": math.pi, "true": True, "false": False}
CONSTANTS |= {"Inf": math.inf, "inf": math.inf, "NaN": math.nan, "nan": math.nan}

_OPERATORS: dict[str, np.ufunc] = {
    **{"+": np.add, "-": np.subtract},
    **{"*": np.multiply, "/": np.divide, "^": np.power},
    **{"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal},
    **{"==": np.equal, "~=": np.not_equal},
    **{"&": np.logical_and, "&&": np.logical_and, "|": np.logical_or, "||": np.logical_or},
}


def scalar(value: float) -> Matrix:
    return np.array([[value]])


def check_size(rows: float, columns: float) -> None:
    if max(rows, columns, rows * columns) > MAX_ELEMENTS:
        raise Refusal(f"a matrix may hold at most {MAX_ELEMENTS:,} numbers")


def operate(operator: str, left: Matrix, right: Matrix) -> Matrix:
    """Return `left operator right`, element by element. True matrix algebra is refused."""
    scalars = left.size == 1, right.size == 1
    if not {"*": any(scalars), "/": scalars[1], "^": all(scalars)}.get(operator, True):
        raise Refusal(f"matrix `{operator}` is not supported (`.{operator}` acts on each element)")
    try:
        check_size(*np.broadcast_shapes(left.shape, right.shape))
    except ValueError:
        raise Refusal(f"`{operator}` cannot combine {_shape(left)} with {_shape(right)}") from None
    result: Matrix = _OPERATORS[operator.lstrip(".")](left.astype(float), right.astype(float))
    return result


def span(*bounds: Matrix) -> Matrix:
    """Return the row vector of MATLAB's range `first:last` or `first:step:last`."""
    if len(bounds) > 3:
        raise Refusal("a range has at most three parts")
    first, *middle, last = map(_whole, bounds)
    step = middle[0] if middle else 1
    count = max(0, (last - first) // step + 1) if step else 0
    check_size(1, count)
    return first + step * np.arange(count, dtype=float).reshape(1, -1)


def join(parts: Sequence[Matrix]) -> Matrix:
    """Return the matrices side by side. As in MATLAB, empty ones vanish."""
    parts = [part for part in parts if part.size] or [np.empty((0, 0))]
    if any(len(part) != len(parts[0]) for part in parts):
        raise Refusal("matrices side by side must have the same number of rows")
    return np.hstack(parts)


def select(matrix: Matrix, subscripts: Sequence[Subscript]) -> Matrix:
    """Return MATLAB's `matrix(rows, columns)` or `vector(positions)`."""
    if len(subscripts) == 1 and subscripts[0] is None:
        return matrix.T.reshape(-1, 1)
    return matrix[np.ix_(*_rows_and_columns(matrix, subscripts))]


def replace(matrix: Matrix, subscripts: Sequence[Subscript], value: Matrix) -> Matrix:
    """Return a copy of the matrix after `matrix(rows, columns) = value`."""
    rows, columns = _rows_and_columns(matrix, subscripts)
    shape = len(rows), len(columns)
    if value.size != 1:
        if [n for n in value.shape if n != 1] != [n for n in shape if n != 1]:
            raise Refusal(f"{_shape(value)} values do not fit in {shape[0]}x{shape[1]} places")
        value = value.reshape(shape)
    changed = matrix.astype(np.result_type(matrix, value))
    changed[np.ix_(rows, columns)] = value
    return changed


def rows_left(matrix: Matrix, subscripts: Sequence[Subscript]) -> NDArray[np.intp]:
    """Return the rows that remain after `matrix(rows, :) = []`."""
    if len(subscripts) != 2 or subscripts[1] is not None:
        raise Refusal("only whole rows can be deleted")
    return np.delete(np.arange(len(matrix)), _positions(subscripts[0], len(matrix)))


def _rows_and_columns(matrix: Matrix, subscripts: Sequence[Subscript]) -> list[NDArray[np.intp]]:
    if len(subscripts) == 1 and 1 in matrix.shape:
        subscripts = [None, *subscripts] if len(matrix) == 1 else [*subscripts, None]
    if len(subscripts) != 2:
        raise Refusal("a matrix takes two subscripts: rows and columns")
    rows, columns = map(_positions, subscripts, matrix.shape)
    check_size(len(rows), len(columns))
    return [rows, columns]


def _positions(subscript: Subscript, length: int) -> NDArray[np.intp]:
    if subscript is None:
        return np.arange(length)
    if min(subscript.shape) > 1:
        raise Refusal("a subscript must be a number or a vector")
    wanted = (_find(subscript) if subscript.dtype == bool else subscript).ravel()
    valid = (wanted >= 1) & (wanted <= length) & (wanted == np.floor(wanted))
    if not valid.all():
        raise Refusal(f"subscript {wanted[~valid][0]:g} is not a whole number from 1 to {length}")
    return wanted.astype(np.intp) - 1


def _whole(value: Matrix) -> int:
    if value.size != 1 or not float(value.item()).is_integer():
        raise Refusal("a range or a size takes single whole numbers")
    return int(value.item())


def _shape(matrix: Matrix) -> str:
    return "x".join(map(str, matrix.shape))


def _find(mask: Matrix) -> Matrix:
    found = np.flatnonzero(mask.T) + 1.0
    return found.reshape((1, -1) if len(mask) == 1 else (-1, 1))


def _size(matrix: Matrix, dimension: Matrix) -> Matrix:
    return select(np.array([matrix.shape], dtype=float), [dimension])


def _filled(value: float, rows: Matrix, columns: Matrix) -> Matrix:
    shape = max(0, _whole(rows)), max(0, _whole(columns))
    check_size(*shape)
    return np.full(shape, value)


# Each function that a file may call, with its number of arguments.
FUNCTIONS: dict[str, tuple[int, Callable[..., Matrix]]] = {
    "abs": (1, np.abs),
    "sqrt": (1, np.sqrt),
    "exp": (1, np.exp),
    "log": (1, np.log),
    "sin": (1, np.sin),
    "cos": (1, np.cos),
    "tan": (1, np.tan),
    "asin": (1, np.arcsin),
    "acos": (1, np.arccos),
    "atan": (1, np.arctan),
    "isinf": (1, np.isinf),
    "isnan": (1, np.isnan),
    "find": (1, _find),
    "size": (2, _size),
    "zeros": (2, lambda rows, columns: _filled(0.0, rows, columns)),
    "ones": (2, lambda rows, columns: _filled(1.0, rows, columns)),
}
