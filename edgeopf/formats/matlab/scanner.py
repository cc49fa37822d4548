"""Splits MATLAB text into tokens, and reads runs of plain rows without tokens."""

import re
from array import array
from typing import NamedTuple

import numpy as np

from edgeopf.formats.matlab.limits import MAX_PLAIN_ROWS, MAX_TOKENS, Budget, MatlabError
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
_IDLE_LINES = re.compile(r"(?:[ \t]*+(?:%(?!\{)[^\n]*+)?\n){1,100}")
# Longer rows take the slow path, so that no one line can make a huge list of words.
_ROW_END = r"(?:;[ \t]*+(?:%[^\n]*+)?\n|;|(?:%(?!\{)[^\n]*+)?\n)"
_NUMBER_ROW = re.compile(r"([-+.0-9eEInfiNa \t,]{0,100000}+)" + _ROW_END)
_STRING_ROW = re.compile(r"[ \t]*+(?:'((?:[^'\n]++|'')*+)'[ \t]*+)?" + _ROW_END)
_STRAY_COMMA = re.compile(r"(?:^|,)[ \t]*+,")
_OCTAVE = {"!": "~", "!=": "~=", "endif": "end", "endfunction": "end"}
KEYWORDS = frozenset({"if", "elseif", "else", "end", "function", "return"})
END_OF_FILE = ""
_TOKENS_PER_BLOCK = 3  # a run of plain rows takes the memory of so many


class Token(NamedTuple):
    kind: str  # "number", "name", "string", or else the symbol or keyword itself
    text: str
    line: int
    space_before: bool = False
    space_after: bool = False


class Scanner:
    """Holds one token, and has read nothing beyond it."""

    def __init__(self, text: str, budget: Budget) -> None:
        self._text, self._budget = text, budget
        self._position, self._line = 0, 1
        self._tokens = self._plain_rows = 0
        self.token = Token("\n", "\n", 1)
        self.advance()

    def advance(self) -> Token:
        """Move on, and return the token that was current."""
        previous, start = self.token, self._position
        match = self._next_match()
        kind = str(match.lastgroup)
        text, line, spaced = match[kind], self._line, match.start(kind) > start
        after_value = previous.kind in ("number", "name", ")", "]", "}", "'", ".'", "end")
        if text == '"' or (text == "'" and (spaced or not after_value)):
            kind, text = "string", self._string(text)
        elif kind == "symbol" or (previous.kind != "." and _OCTAVE.get(text, text) in KEYWORDS):
            kind = _OCTAVE.get(text, text)
            if kind == "\n":
                self._skip_idle_lines()
        following = self._text[self._position : self._position + 1]
        self.token = Token(kind, text, line, spaced, following.isspace())
        return previous

    def number_rows(self) -> Numbers | None:
        """Read the equally long rows of plain numbers that follow the current token."""
        numbers, lines, width = array("d"), array("q"), 0
        while match := _NUMBER_ROW.match(self._text, self._position):
            row = match[1]
            if "," in row:
                if _STRAY_COMMA.search(row):
                    break
                row = row.replace(",", " ")
            try:
                values = list(map(float, row.split()))
            except ValueError:  # arithmetic, such as `1 - 2`
                break
            if values:
                if width and len(values) != width:
                    break
                width = len(values)
                self._budget.spend(width, self._line)
                numbers.fromlist(values)
                lines.append(self._line)
            self._pass_row(match)
        if not width:
            return None
        self._count_tokens(_TOKENS_PER_BLOCK)
        return Numbers(np.frombuffer(numbers).reshape(-1, width), np.array(lines))

    def string_rows(self) -> Cells | None:
        """Read the rows of one string each that follow the current token."""
        cells: Cells = []
        while match := _STRING_ROW.match(self._text, self._position):
            if match[1] is not None:
                cells.append([match[1].replace("''", "'")])
            self._pass_row(match)
        return cells or None

    def _pass_row(self, match: re.Match[str]) -> None:
        self._plain_rows += 1
        if self._plain_rows > MAX_PLAIN_ROWS:
            raise MatlabError(f"more than the limit of {MAX_PLAIN_ROWS:,} rows", self._line)
        self._position = match.end()
        self._line += self._text[self._position - 1] == "\n"

    def _count_tokens(self, count: int = 1) -> None:
        self._tokens += count
        if self._tokens > MAX_TOKENS:
            message = f"more than the limit of {MAX_TOKENS:,} tokens outside rows of plain numbers"
            raise MatlabError(message, self._line)

    def _next_match(self) -> re.Match[str]:
        """Skip comments and continuations."""
        while True:
            self._count_tokens()
            start = self._position
            match = _TOKEN.match(self._text, start)
            assert match, "the last alternative matches anything"
            self._position = match.end()
            if match.lastgroup == "continuation":
                self._line += 1
            elif match.lastgroup != "comment":
                return match
            elif (mark := _BLOCK_MARK.match(self._text, start)) and mark[1] == "{":
                self._skip_block_comment(start)

    def _skip_idle_lines(self) -> None:
        """Count the line that just ended, and pass the blank and comment lines after it."""
        self._line += 1
        if match := _IDLE_LINES.match(self._text, self._position):
            self._line += match[0].count("\n")
            self._position = match.end()

    def _skip_block_comment(self, start: int) -> None:
        depth = 0
        for mark in _BLOCK_MARK.finditer(self._text, start):
            self._count_tokens()
            depth += 1 if mark[1] == "{" else -1
            if depth == 0:
                self._position = mark.end()
                self._line += self._text.count("\n", start, self._position)
                return
        raise MatlabError("this block comment is never closed with %}", self._line)

    def _string(self, quote: str) -> str:
        match = _STRINGS[quote].match(self._text, self._position)
        if not match:
            raise MatlabError("a string is not closed on its line", self._line)
        self._position = match.end()
        return match[1].replace(2 * quote, quote)
