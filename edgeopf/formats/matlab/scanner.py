"""Splits MATLAB text into tokens, and reads runs of plain rows without tokens."""

import re
from dataclasses import dataclass

import numpy as np

from edgeopf.formats.matlab import plain_rows
from edgeopf.formats.matlab.limits import (
    MAX_PLAIN_ROWS,
    MAX_STRING,
    MAX_TOKENS,
    OBJECT_COST,
    TOKEN_COST,
    Budget,
    MatlabError,
)
from edgeopf.formats.matlab.values import Cells, Numbers

_TOKEN = re.compile(
    r"""[^\S\n]*+(?:
      (?P<continuation>\.\.\.[^\n]*+\n?)
    | (?P<comment>[%#][^\n]*+)
    | (?P<number>(?:[0-9]++(?:\.(?![*/^']|\.\.)[0-9]*+)?|\.[0-9]++)(?:[eEdD][-+]?[0-9]++)?)
    | (?P<name>[A-Za-z][A-Za-z0-9_]*+)
    | (?P<symbol>\.[*/^']|[=~!<>]=|&&|\|\||[\s\S]|\Z)
    )""",
    re.VERBOSE,
)
_STRINGS = {
    "'": re.compile(r"((?:[^'\n]++|'')*+)'"),
    '"': re.compile(r'((?:[^"\n]++|"")*+)"'),
}
_BLOCK_MARK = re.compile(r"^[^\S\n]*+[%#]([{}])[^\S\n]*+$", re.MULTILINE)
_MARK_AT_LINE_END = re.compile(r"[%#][{}][^\S\n]*+$", re.MULTILINE)  # quicker to search for
_IDLE_LINES = re.compile(r"(?:[ \t]*+(?:%(?!\{)[^\n]*+)?\n){1,100}")
_ROW_END = r"(?:;[ \t]*+(?:%[^\n]*+)?\n|;|(?:%(?!\{)[^\n]*+)?\n)"
_STRING_ROW = re.compile(r"[ \t]*+(?:('(?:[^'\n]++|'')*+')[ \t]*+)?" + _ROW_END)
_STRING_ROWS = re.compile(f"(?:{_STRING_ROW.pattern}){{1,1000}}")
_COMMAND_WORDS = re.compile(
    r"""[ \t]++(?![=(]|\.\.\.)((?:[^\n;,%'"]++|'[^'\n]*+'|"[^"\n]*+"){0,100}+)"""
)
_OCTAVE = {"!": "~", "!=": "~="}
_OCTAVE |= dict.fromkeys(("endif", "endfor", "endwhile", "endswitch", "endfunction"), "end")
KEYWORDS = frozenset({
    *("if", "elseif", "else", "switch", "case", "otherwise", "for", "while"),
    *("end", "function", "return", "break", "continue"),
})  # fmt: skip
END_OF_FILE = ""
_VALUE_ENDS = frozenset({"number", "name", ")", "]", "}", "'", ".'", "end"})  # then ' transposes
_TOKENS_PER_BLOCK = 3  # a run of plain rows takes the memory of so many


@dataclass(slots=True)
class Token:
    kind: str  # "number", "name", "string", or else the symbol or keyword itself
    text: str
    line: int
    space_before: bool = False
    space_after: bool = False


class Scanner:
    """Has read nothing beyond the last token that it gave."""

    def __init__(self, text: str, budget: Budget) -> None:
        self._text, self._budget = text, budget
        self._bytes = text.encode("ascii", "replace")  # one for each character
        self._position, self._line = 0, 1
        self._tokens = self._plain_rows = 0

    def next_token(self, previous_kind: str) -> Token:
        start = self._position
        kind, match = self._next_match()
        text, line, spaced = match[kind], self._line, match.start(kind) > start
        if kind == "symbol":
            kind = _OCTAVE.get(text, text)
            if text == '"' or (text == "'" and (spaced or previous_kind not in _VALUE_ENDS)):
                kind, text = "string", self._string(text)
            elif text == "\n":
                self._skip_idle_lines()
        elif kind == "name" and previous_kind != "." and _OCTAVE.get(text, text) in KEYWORDS:
            kind = _OCTAVE.get(text, text)
        following = self._text[self._position : self._position + 1]
        return Token(kind, text, line, spaced, following.isspace())

    def number_rows(self) -> Numbers | None:
        """Read the equally long rows of plain numbers that follow the current token."""
        numbers, lines, self._position, self._line, rows, work = plain_rows.read(
            self._bytes, self._position, self._line, MAX_PLAIN_ROWS, self._budget.left
        )
        self._count_rows(rows)
        self._budget.spend(work, self._line)
        if not lines:
            return None
        self._count_tokens(_TOKENS_PER_BLOCK)
        row_lines = np.frombuffer(lines, np.int64)
        return Numbers(np.frombuffer(numbers).reshape(len(row_lines), -1), row_lines)

    def string_rows(self) -> Cells | None:
        """Read the rows of one string each that follow the current token."""
        cells: Cells = []
        while match := _STRING_ROWS.match(self._text, self._position, self._position + MAX_STRING):
            quoted = _STRING_ROW.findall(match[0])
            self._count_rows(len(quoted))
            self._budget.spend(2 * OBJECT_COST * len(quoted) + len(match[0]), self._line)
            cells += [[text[1:-1].replace("''", "'")] for text in quoted if text]
            self._position = match.end()
            self._line += match[0].count("\n")
        return cells or None

    def command_words(self) -> list[str] | None:
        """Read what follows the current name as a command's words, as in `format long`."""
        if not (match := _COMMAND_WORDS.match(self._text, self._position)):
            return None
        self._position = match.end()
        self._count_tokens(len(match[1]) // 2)
        return [word.strip("'\"") for word in match[1].split()]

    def _count_rows(self, count: int) -> None:
        self._plain_rows += count
        if self._plain_rows > MAX_PLAIN_ROWS:
            raise MatlabError(f"more than the limit of {MAX_PLAIN_ROWS:,} rows", self._line)

    def _count_tokens(self, count: int = 1) -> None:
        self._budget.spend(count * TOKEN_COST, self._line)
        self._tokens += count
        if self._tokens > MAX_TOKENS:
            message = f"more than the limit of {MAX_TOKENS:,} tokens outside rows of plain numbers"
            raise MatlabError(message, self._line)

    def _next_match(self) -> tuple[str, re.Match[str]]:
        """Skip comments and continuations, and return the next match with its kind."""
        while True:
            self._count_tokens()
            start = self._position
            match = _TOKEN.match(self._text, start)
            assert match, "the last alternative matches anything"
            self._position = match.end()
            if (kind := str(match.lastgroup)) == "continuation":
                self._line += 1
            elif kind != "comment":
                return kind, match
            elif (mark := _BLOCK_MARK.match(self._text, start)) and mark[1] == "{":
                self._skip_block_comment(start)

    def _skip_idle_lines(self) -> None:
        """Count the line that just ended, and pass the blank and comment lines after it."""
        self._line += 1
        if match := _IDLE_LINES.match(self._text, self._position):
            self._line += (lines := match[0].count("\n"))
            self._budget.spend(10 * lines, self._line)
            self._position = match.end()

    def _skip_block_comment(self, start: int) -> None:
        depth = 0
        for found in _MARK_AT_LINE_END.finditer(self._text, start):
            self._count_tokens()
            line_start = self._text.rfind("\n", 0, found.start()) + 1
            if not (mark := _BLOCK_MARK.match(self._text, line_start)):
                continue
            depth += 1 if mark[1] == "{" else -1
            if depth == 0:
                self._position = mark.end()
                self._budget.spend((self._position - start) // 2, self._line)
                self._line += self._text.count("\n", start, self._position)
                return
        raise MatlabError("this block comment is never closed with %}", self._line)

    def _string(self, quote: str) -> str:
        match = _STRINGS[quote].match(self._text, self._position, self._position + MAX_STRING + 2)
        if not match or match.end() > self._position + MAX_STRING + 1:
            where = f"on its line, within the limit of {MAX_STRING:,} characters"
            raise MatlabError(f"a string is not closed {where}", self._line)
        self._budget.spend(len(match[0]), self._line)
        self._position = match.end()
        return match[1].replace(2 * quote, quote)
