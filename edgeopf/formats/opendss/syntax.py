"""OpenDSS's syntax: a line as names and values, and values written back beyond doubt."""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from edgeopf.errors import InputError

_PAIRS = ('""', "''", "[]", "()", "{}")
_QUOTED = "|".join(
    f"{re.escape(start)}([^{re.escape(end)}]*){re.escape(end)}?" for start, end in map(list, _PAIRS)
)
_TOKEN = re.compile(rf"\s*(?:{_QUOTED}|((?:[^\s,=!/]|/(?!/))*))\s*([,=]|!.*|//.*)?\s*")
_PLAIN = re.compile(r"""(?!["'(\[{])(?:[^\s,=!/]|/(?!/))+""")


class Field(NamedTuple):
    name: str  # empty if the value goes by its position
    value: str
    quoted: bool = False  # then a number is worked out as reverse Polish notation


def fields(line: str) -> list[Field]:
    """Split a line. OpenDSS reads no further than a comment or an empty value."""
    found, tokens = [], _tokens(line)
    for text, quoted, names in tokens:
        name = ""
        if names:
            name, (text, quoted, _) = text, next(tokens, ("", False, False))
        if not text:
            break
        found.append(Field(name, text, quoted))
    return found


def _tokens(line: str) -> Iterator[tuple[str, bool, bool]]:
    at = 0
    while at < len(line) and (match := _TOKEN.match(line, at)):
        *insides, bare, after = match.groups()
        text = bare if bare is not None else next(part for part in insides if part is not None)
        yield text, bare is None, after == "="
        at = match.end()


def spelled(value: str, quoted: bool = False) -> str:
    """Write a value so that OpenDSS reads it as one, whatever it holds."""
    if not quoted and _PLAIN.fullmatch(value):
        return value
    for start, end in map(list, _PAIRS):
        if end not in value:
            return start + value + end
    raise InputError(f"OpenDSS has no quotation mark left for {value[:60]}")


def written(items: Iterable[Field]) -> str:
    return " ".join(
        (f"{name}=" if name else "") + spelled(value, quoted) for name, value, quoted in items
    )


class Vocabulary:
    """Words that may be cut short. A short form means the first word that starts with it."""

    def __init__(self, words: Iterable[str]) -> None:
        self.words = [word.lower() for word in words]
        self._places: dict[str, int] = {}
        for place, word in reversed(list(enumerate(self.words))):
            self._places.update((word[:length], place) for length in range(1, len(word)))
        self._places.update((word, place) for place, word in enumerate(self.words))

    def find(self, word: str) -> str | None:
        place = self._places.get(word.lower())
        return None if place is None else self.words[place]

    def name_all(self, items: Iterable[Field], noun: str) -> Iterator[Field]:
        """Give each field its full name. One without a name follows the one before it."""
        place = -1
        for name, value, quoted in items:
            place = self._places.get(name.lower(), len(self.words)) if name else place + 1
            if place >= len(self.words):
                raise InputError(
                    f"there is no {noun} {name[:60]}" if name else f"{value[:60]} fits no {noun}"
                )
            yield Field(self.words[place], value, quoted)
