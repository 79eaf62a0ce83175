"""MATLAB statements: a function line, assignments, `if`, and MATPOWER's names for its columns."""

from __future__ import annotations

import numpy as np

from edgebp.formats.grids.matpower import matrices
from edgebp.formats.grids.matpower.expressions import Evaluator, Numeric, Value, matrix_of
from edgebp.formats.grids.matpower.scanner import Refusal, Scanner


def _numbered(names: str, first: int = 1) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), first)}


# What each of MATPOWER's index functions returns, in order. That is not always column order.
_INDEX_FUNCTIONS = {
    "idx_bus": _numbered("PQ PV REF NONE")
    | _numbered("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN")
    | _numbered("LAM_P LAM_Q MU_VMAX MU_VMIN", 14),
    "idx_brch": _numbered("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")
    | _numbered("PF QF PT QT MU_SF MU_ST", 14)
    | _numbered("ANGMIN ANGMAX", 12)
    | _numbered("MU_ANGMIN MU_ANGMAX", 20),
    "idx_gen": _numbered("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
    | _numbered("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", 22)
    | _numbered("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", 11),
    "idx_cost": _numbered("PW_LINEAR POLYNOMIAL") | _numbered("MODEL STARTUP SHUTDOWN NCOST COST"),
}
_BLOCKS = ("if", "for", "parfor", "while", "switch", "try")
_ENDS = ("end", "endif", "endfor", "endwhile", "endswitch", "endfunction")
_SEPARATORS = (";", ",", "\n")


class Interpreter:
    """An interpreter of a case file, whose `run` leaves the `outputs` in `evaluator.variables`."""

    def __init__(self, scanner: Scanner) -> None:
        self.evaluator = Evaluator(scanner)
        self.outputs: list[str] = []  # none where the file is a script
        self._scanner = scanner
        self._structs: set[str] = set()
        self._open_ifs: list[int] = []  # by line

    def run(self) -> None:
        scanner = self._scanner
        self._skip_separators()
        if scanner.accept("function"):
            self._function_line()
        # As in MATLAB, 1/0 is Inf. It is a fault only if it lands in a column that is used.
        with np.errstate(all="ignore"):
            while self._skip_separators():
                if scanner.accept("return"):
                    return
                self._statement()
        if self._open_ifs:
            raise Refusal("this `if` has no `end`", self._open_ifs[-1])

    def _function_line(self) -> None:
        scanner = self._scanner
        self.outputs = self._names() if scanner.token.text == "[" else [scanner.name()]
        scanner.expect("=")
        # MATLAB goes by the file's name, and exporters write names here that it would not accept.
        while scanner.token.text not in (*_SEPARATORS, ""):
            scanner.take()

    def _statement(self) -> None:
        scanner = self._scanner
        word = scanner.token.text
        if word == "if":
            self._open_ifs.append(scanner.line)
            self._enter_true_branch()
        elif word in ("elseif", "else") and self._open_ifs:
            scanner.take()  # the branch before it ran, so no other does
            self._skip_to(_ENDS)
        elif word in _ENDS:
            self._end()
        elif word == "[":
            self._name_columns()
        elif scanner.accept("define_constants"):
            for columns in _INDEX_FUNCTIONS.values():
                self._define(list(columns), columns)
        elif scanner.token.kind == "name" and (
            scanner.peek() == "=" or word in self.evaluator.variables
        ):
            self._assignment()
        else:
            raise Refusal(
                f"{scanner.token} does not start a supported statement: "
                "a MATPOWER case file is read as data, and never run"
            )

    def _assignment(self) -> None:
        scanner, evaluator = self._scanner, self.evaluator
        name = scanner.name()
        if scanner.accept("="):
            value = evaluator.expression()
        else:
            value = self._edit(evaluator.variables[name])
        self._finish_statement()
        self._set(name, value)

    def _edit(self, old: Value) -> Numeric:
        """Return the result of `old(subscripts) = value`, with rows still tied to their lines."""
        scanner, evaluator = self._scanner, self.evaluator
        if not isinstance(old, Numeric):
            raise Refusal("changing a part of text or of a cell array is not supported")
        subscripts = evaluator.subscripts(old.matrix)
        scanner.expect("=")
        deletes = scanner.token.text == "[" and scanner.peek() == "]"
        value = matrix_of(evaluator.expression())
        if deletes:
            rows = matrices.rows_left(old.matrix, subscripts)
            return evaluator.result(old.matrix[rows], old.lines and [old.lines[i] for i in rows])
        return evaluator.result(matrices.replace(old.matrix, subscripts, value), old.lines)

    def _set(self, name: str, value: Value) -> None:
        if name in self._structs:
            raise Refusal(f"replacing the whole of `{name}` is not supported")
        if "." in name:
            self._structs.add(name.partition(".")[0])
        self.evaluator.variables[name] = value

    def _name_columns(self) -> None:
        """Define column names as `[PQ, PV, REF] = idx_bus` does: by order, whatever the names."""
        names = self._names()
        self._scanner.expect("=")
        function = self._scanner.name()
        if function not in _INDEX_FUNCTIONS:
            raise Refusal(f"`{function[:40]}` is not one of {', '.join(_INDEX_FUNCTIONS)}")
        if len(names) > len(columns := _INDEX_FUNCTIONS[function]):
            raise Refusal(f"`{function}` gives {len(columns)} values, not {len(names)}")
        if self._scanner.accept("("):
            self._scanner.expect(")")
        self._finish_statement()
        self._define(names, columns)

    def _define(self, names: list[str], columns: dict[str, int]) -> None:
        for name, number in zip(names, columns.values(), strict=False):
            self._set(name, Numeric(matrices.scalar(float(number))))

    def _names(self) -> list[str]:
        scanner = self._scanner
        scanner.expect("[")
        names = []
        while not scanner.accept("]"):
            names.append("~" if scanner.accept("~") else scanner.name())
            scanner.accept(",")
        return names

    def _enter_true_branch(self) -> None:
        """Move from an `if` into the branch that runs, or else up to its `end`."""
        while self._scanner.accept("if", "elseif"):
            condition = matrix_of(self.evaluator.expression())
            if np.isnan(condition).any():
                raise Refusal("the condition is NaN")
            if condition.size and condition.all():
                return
            self._skip_to(("elseif", "else", *_ENDS))
        self._scanner.accept("else")

    def _skip_to(self, words: tuple[str, ...]) -> None:
        """Skip code that does not run, up to one of these words, without interpreting it."""
        scanner = self._scanner
        blocks = brackets = 0
        while blocks or brackets or scanner.token.text not in words:
            if scanner.token.kind == "eof":
                raise Refusal("this `if` has no `end`", self._open_ifs[-1])
            text = scanner.take().text
            brackets += (text in ("(", "[", "{")) - (text in (")", "]", "}"))
            if not brackets:
                blocks += (text in _BLOCKS) - (text in _ENDS)

    def _end(self) -> None:
        self._scanner.take()
        if self._open_ifs:
            self._open_ifs.pop()
        elif self._skip_separators():
            raise Refusal(f"{self._scanner.token} follows the `end` of the case")

    def _finish_statement(self) -> None:
        if self._scanner.token.text not in (*_SEPARATORS, ""):
            raise Refusal(f"expected the end of the statement, not {self._scanner.token}")

    def _skip_separators(self) -> bool:
        """Move to the next statement, and tell whether there is one."""
        while self._scanner.accept(*_SEPARATORS):
            pass
        return self._scanner.token.kind != "eof"
