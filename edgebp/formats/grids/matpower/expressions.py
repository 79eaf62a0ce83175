"""MATLAB expressions, evaluated as they are parsed."""

from __future__ import annotations

from array import array
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from edgebp.formats.grids.matpower import matrices
from edgebp.formats.grids.matpower.matrices import CONSTANTS, FUNCTIONS, Matrix, Subscript, scalar
from edgebp.formats.grids.matpower.scanner import Refusal, Scanner

MAX_DEPTH = 32
# The subset has no loops, but each short line could still make a matrix of the largest size.
MAX_WORK = 250_000_000

# From the loosest to the tightest. Signs come next, and then powers.
_PRECEDENCE = (
    ("||",),
    ("&&",),
    ("|",),
    ("&",),
    ("<", "<=", ">", ">=", "==", "~="),
    (":",),
    ("+", "-"),
    ("*", "/", ".*", "./"),
)
_LEVEL = {operator: level for level, group in enumerate(_PRECEDENCE) for operator in group}
_SIGNS = ("+", "-", "~")


@dataclass(frozen=True, slots=True)
class Numeric:
    matrix: Matrix
    lines: Sequence[int] = ()  # where each row was written, if that is known


Cells = tuple[str | None, ...]  # a cell array's texts and numbers in order, with None for a number
Value = Numeric | str | Cells


def matrix_of(value: Value) -> Matrix:
    if not isinstance(value, Numeric):
        raise Refusal("expected a number, not text or a cell array")
    return value.matrix


class Evaluator:
    def __init__(self, scanner: Scanner) -> None:
        self.variables: dict[str, Value] = {}  # a field goes by its dotted name
        self.uneven_rows: dict[int, str] = {}  # by line: faults that do not stop the reading
        self._scanner = scanner
        self._brackets: list[str] = []
        self._lengths: list[int] = []  # what `end` means in each open subscript
        self._ends_read = 0
        self._work = 0

    def expression(self, level: int = 0) -> Value:
        """Evaluate an expression, as far as its operators bind at least as tightly as `level`."""
        scanner = self._scanner
        value = self._signed()
        while (found := _LEVEL.get(scanner.token.text, -1)) >= level:
            if self._in_matrix() and scanner.at_sign():
                break
            operator = scanner.take().text
            operands = [matrix_of(value), matrix_of(self.expression(found + 1))]
            if operator == ":":
                while scanner.accept(":"):
                    operands.append(matrix_of(self.expression(found + 1)))
                value = self.result(matrices.span(*operands))
            else:
                value = self.result(matrices.operate(operator, *operands))
        return value

    def subscripts(self, matrix: Matrix) -> list[Subscript]:
        self._open("(")
        ends_before = self._ends_read
        subscripts = [self._subscript(len(matrix))]
        # That `end` was taken for the last row, before it was known that no column follows.
        used_end = self._ends_read > ends_before
        if self._scanner.token.text == ")" and used_end and matrix.shape[1] > 1:
            raise Refusal("`end` needs two subscripts here: rows and columns")
        while self._scanner.accept(","):
            subscripts.append(self._subscript(matrix.shape[1]))
        self._close(")")
        return subscripts

    def result(self, matrix: Matrix, lines: Sequence[int] = ()) -> Numeric:
        """Wrap a newly computed matrix, and count its size toward the limit on work."""
        self._work += matrix.size
        if self._work > MAX_WORK:
            raise Refusal(f"the file computes more than {MAX_WORK:,} numbers")
        return Numeric(matrix, lines)

    def _subscript(self, length: int) -> Subscript:
        if self._scanner.accept(":"):
            return None
        self._lengths.append(length)
        subscript = matrix_of(self.expression())
        self._lengths.pop()
        return subscript

    def _signed(self, *, exponent: bool = False) -> Value:
        """Evaluate a term with its signs. In MATLAB -2^2 is -4, 2^-1 is 0.5, and 2^3^2 is 64."""
        signs = []
        while self._scanner.token.text in _SIGNS:
            signs.append(self._scanner.take().text)
        value = self._operand() if exponent else self._power()
        for sign in reversed(signs):
            matrix = matrix_of(value).astype(float)
            value = self.result(matrix == 0 if sign == "~" else -matrix if sign == "-" else matrix)
        return value

    def _power(self) -> Value:
        value = self._operand()
        while (token := self._scanner.token).kind == "transpose" or token.text in ("^", ".^"):
            self._scanner.take()
            if token.kind == "transpose":
                value = Numeric(matrix_of(value).T)
            else:
                exponent = matrix_of(self._signed(exponent=True))
                value = self.result(matrices.operate(token.text, matrix_of(value), exponent))
        return value

    def _operand(self) -> Value:
        scanner = self._scanner
        match scanner.token.kind, scanner.token.text:
            case "number", _:
                return Numeric(scalar(float(scanner.take().text.lower().replace("d", "e"))))
            case "text", _:
                return scanner.take().text[1:-1]
            case "name", _:
                return self._named(scanner.take().text)
            case _, "[":
                return self._matrix()
            case _, "{":
                return tuple(self._cells())
            case _, "(":
                self._open("(")
                value = self.expression()
                self._close(")")
                return value
        raise Refusal(f"expected a value, not {scanner.token}")

    def _named(self, name: str) -> Value:
        token = self._scanner.token
        called = token.text == "(" and not (token.spaced and self._in_matrix())
        if name in self.variables:
            if not called:
                return self.variables[name]
            matrix = matrix_of(self.variables[name])
            return self.result(matrices.select(matrix, self.subscripts(matrix)))
        if name in FUNCTIONS and called:
            return self._call(name)
        if name in CONSTANTS:
            return Numeric(scalar(CONSTANTS[name]))
        if name == "end" and self._lengths:
            self._ends_read += 1
            return Numeric(scalar(float(self._lengths[-1])))
        raise Refusal(f"`{name[:40]}` is not defined above, nor a supported function")

    def _call(self, name: str) -> Numeric:
        count, function = FUNCTIONS[name]
        self._open("(")
        arguments = [matrix_of(self.expression())]
        while len(arguments) <= count and self._scanner.accept(","):
            arguments.append(matrix_of(self.expression()))
        if len(arguments) != count:
            raise Refusal(f"`{name}` is supported only with {count} argument{'s' * (count > 1)}")
        self._close(")")
        return self.result(function(*(argument.astype(float) for argument in arguments)))

    def _matrix(self) -> Numeric:
        numbers, lines, widths = array("d"), [], []
        is_mask = True
        for line, row in self._rows():
            is_mask = is_mask and isinstance(row[0], bool)
            numbers.extend(row)
            lines.append(line)
            widths.append(len(row))
            matrices.check_size(1, len(numbers))
        if not lines:
            return Numeric(np.empty((0, 0)))
        # The commonest width is taken as right, so that a short first row is the one to be blamed.
        counts = Counter(widths)
        width = max(counts, key=lambda width: (counts[width], width))
        matrices.check_size(len(lines), width)
        flat = np.frombuffer(numbers)
        if len(counts) > 1:
            flat = self._even_out(flat, lines, widths, width)
        return self.result(flat.reshape(-1, width).astype(bool if is_mask else float), lines)

    def _even_out(self, flat: Matrix, lines: list[int], widths: list[int], width: int) -> Matrix:
        """Note each row of another width, and pad or cut it so that other faults can be found."""
        even = np.full((len(lines), width), np.nan)
        start = 0
        for row, line, count in zip(even, lines, widths, strict=True):
            row[:count] = flat[start : start + min(count, width)]
            start += count
            if count != width:
                self.uneven_rows[line] = f"this row has {count} columns where others have {width}"
        return even

    def _rows(self) -> Iterator[tuple[int, list[float]]]:
        """Yield the rows between square brackets, each with its line number."""
        scanner = self._scanner
        opened = scanner.line
        self._open("[")
        while True:
            yield from scanner.plain_rows()
            if scanner.token.text == "]":
                break
            if scanner.token.kind == "eof":
                raise Refusal("this `[` is never closed: is the file cut short?", opened)
            if not scanner.accept(";", "\n"):
                yield from self._computed_rows()
        self._close("]")

    def _computed_rows(self) -> Iterator[tuple[int, list[float]]]:
        """Evaluate one written row, and yield its rows: several if its elements are matrices."""
        scanner = self._scanner
        line, ends = scanner.line, (";", "\n", "]", "")
        parts, size = [], 0
        while scanner.token.text not in ends:
            if scanner.token.kind == "name" and scanner.peek() == "=":
                raise Refusal("a `]` is missing above this line")
            value = self.expression()
            parts.append(matrix_of(value))
            matrices.check_size(1, size := size + parts[-1].size)
            if not (scanner.accept(",") or scanner.token.spaced or scanner.token.text in ends):
                raise Refusal(f"expected a space or a comma before {scanner.token}")
        block = matrices.join(parts)
        known = value.lines if len(parts) == 1 and isinstance(value, Numeric) else ()
        for index, row in enumerate(block):
            yield known[index] if known else line, row.tolist()

    def _cells(self) -> Iterator[str | None]:
        scanner = self._scanner
        opened, depth = scanner.line, 0
        while True:
            kind, text = scanner.token.kind, scanner.token.text
            if kind == "eof":
                raise Refusal("this `{` is never closed: is the file cut short?", opened)
            is_value = kind in ("text", "number") or text in CONSTANTS
            if not is_value and text not in "{}[]+-,;\n":
                raise Refusal(f"a cell array may hold only text and numbers, not {scanner.token}")
            scanner.take()
            if kind in ("text", "number", "name"):
                yield text[1:-1].replace(text[0] * 2, text[0]) if kind == "text" else None
            depth += (text == "{") - (text == "}")
            if not depth:
                return

    def _in_matrix(self) -> bool:
        return self._brackets[-1:] == ["["]

    def _open(self, bracket: str) -> None:
        if len(self._brackets) == MAX_DEPTH:
            raise Refusal(f"brackets may nest at most {MAX_DEPTH} deep")
        self._scanner.expect(bracket)
        self._brackets.append(bracket)

    def _close(self, bracket: str) -> None:
        self._scanner.expect(bracket)
        self._brackets.pop()
