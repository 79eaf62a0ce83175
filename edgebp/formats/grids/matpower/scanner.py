"""MATLAB text as tokens, one at a time, with a short cut for rows of plain numbers."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple

_TOKEN = re.compile(
    r"""
    (?P<gap> (?: [ \t\f]++ | [%\#].*+ | \.\.\..*+\n? (?:[ \t]*+[%\#].*+\n)*+ )*+ )
    (?: (?P<number> (?: \d+ (?:\.(?![*/^']|\.\.)\d*)? | \.\d+ ) (?:[eEdD][-+]?\d+)? )
      | (?P<name> [A-Za-z]\w* (?:\.[A-Za-z]\w*)*+ )
      | (?P<transpose> (?<=[\w)\]}]) \.?' )
      | (?P<text> '(?:[^'\n]|'')*+' | "(?:[^"\n]|"")*+" )
      | (?P<symbol> \.[*/^] | [=~<>]= | && | \|\| | [\s\S] )
      | (?P<eof> \Z )
    )""",
    re.VERBOSE | re.ASCII,
)
_PLAIN_ROW = re.compile(r"([-+.0-9eE \t,]++);?[ \t]*+(?:%.*+)?\n\s*+")
_EMPTY_CELL = re.compile(r"(?:^|,)\s*+,")
_DECIMAL_COMMA = re.compile(r"(?<![^\s;])-?\d++,\d++(?=[\s;]|$)")
_BARE_SPACE = re.compile(r"\d\s++[-\d]")
_BLOCK_COMMENT_MARK = re.compile(r"^[ \t]*+[%#]([{}])[ \t]*+$", re.MULTILINE)


class Refusal(Exception):
    """MATLAB text that is faulty or unsupported, at `line` or else at the line being read."""

    def __init__(self, cause: str, line: int | None = None) -> None:
        super().__init__(cause)
        self.line = line


class Token(NamedTuple):
    kind: str  # a group of _TOKEN
    text: str
    start: int
    spaced: bool  # inside brackets, a space before a token can start a new element

    def __str__(self) -> str:
        if self.text in ("", "\n"):
            return "the end of the line" if self.text else "the end of the file"
        return f"`{self.text[:40]}`" if self.text.isprintable() else ascii(self.text[:40])


class Scanner:
    """A tokeniser of MATLAB text. `token` is the next to be taken, and `line` is its line."""

    def __init__(self, text: str) -> None:
        # Tables pasted from a paper or a web page bring no-break spaces and typeset minus signs.
        text = text.replace("\r\n", "\n").replace("\u00a0", " ").replace("\u2212", "-")
        self._text = "".join(_outside_block_comments(text))
        self.line = 1
        self.token = Token("symbol", "", 0, spaced=False)
        self._scan(0)

    def take(self) -> Token:
        token = self.token
        self._scan(token.start + len(token.text))
        return token

    def accept(self, *texts: str) -> bool:
        """Take the next token if it is one of these texts, and return whether it was."""
        found = self.token.text in texts
        if found:
            self.take()
        return found

    def expect(self, text: str) -> None:
        if not self.accept(text):
            raise Refusal(f"expected `{text}`, not {self.token}")

    def name(self) -> str:
        if self.token.kind != "name":
            raise Refusal(f"expected a name, not {self.token}")
        return self.take().text

    def peek(self) -> str:
        """Return the text of the token that follows `token`."""
        match, kind = self._match(self.token.start + len(self.token.text))
        return match[kind]

    def at_sign(self) -> bool:
        """Whether the token is the sign of a new element, as in [1 -2] but not [1 - 2] or [1-2]."""
        after = self._text[self.token.start + 1 : self.token.start + 2]
        return self.token.text in ("+", "-") and self.token.spaced and not after.isspace()

    def plain_rows(self) -> Iterator[tuple[int, list[float]]]:
        """Take the lines ahead that hold only numbers, and yield each one's line and numbers.

        Nearly all of a case is such lines, and this reads them many times faster than tokens.
        """
        position, line = self.token.start, self.line
        while match := _PLAIN_ROW.match(self._text, position):
            row = match[1]
            if "," in row:
                _check_commas(row, line)
            try:
                numbers = list(map(float, row.replace(",", " ").split()))
            except ValueError:  # such as 1 - 2
                break
            yield line, numbers
            line += match[0].count("\n")
            position = match.end()
        if position > self.token.start:
            self._scan(position)

    def _match(self, position: int) -> tuple[re.Match[str], str]:
        match = _TOKEN.match(self._text, position)
        assert match and match.lastgroup  # whatever is nothing else is a symbol
        return match, match.lastgroup

    def _scan(self, position: int) -> None:
        match, kind = self._match(position)
        self.line += self._text.count("\n", self.token.start, match.start(kind))
        self.token = Token(kind, match[kind], match.start(kind), spaced=bool(match["gap"]))


def _check_commas(row: str, line: int) -> None:
    if _EMPTY_CELL.search(row):
        raise Refusal("a number is missing before a comma", line)
    # MATLAB would read 0,06 as two columns, and so shift all those after it.
    if _BARE_SPACE.search(row) and (number := _DECIMAL_COMMA.search(row)):
        cause = f"`{number[0][:40]}` may be one number or two: write a decimal point, or a space"
        raise Refusal(cause, line)


def _outside_block_comments(text: str) -> Iterator[str]:
    """Yield the text in pieces, with %{ ... %} turned into as many empty comment lines."""
    depth = position = 0
    for mark in _BLOCK_COMMENT_MARK.finditer(text):
        if mark[1] == "{":
            if not depth:
                yield text[position : mark.start()]
                position = mark.start()
            depth += 1
        elif depth:
            depth -= 1
            if not depth:
                yield "%\n" * text.count("\n", position, mark.end()) + "%"
                position = mark.end()
    if depth:
        raise Refusal("this block comment has no closing `%}`", text.count("\n", 0, position) + 1)
    yield text[position:]
