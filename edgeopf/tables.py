"""Read typed values from a TOML table or a JSON object, noting every fault on the way."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from edgeopf.errors import InputError

MAX_NUMBER = 1e15  # beyond any real quantity, and far from overflow when it is scaled
MAX_ID = 2**53
MAX_ROW = 2**32 - 1


def shown(value: object) -> str:
    """A value from outside, made short and harmless for a message."""
    text = repr(value) if not isinstance(value, int) or abs(value) < 10**40 else "a huge number"
    return text if len(text) <= 60 else text[:57] + "..."


def as_number(value: object) -> float | None:
    """Return the value as a float, or None if it is no number."""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return None
    return float(value) if abs(value) < 1e300 or value in (math.inf, -math.inf) else None


class Table:
    """Each reader returns a usable value even after a fault, so that reading can go on.

    A key without a default is required.
    """

    def __init__(self, values: object, where: str, problems: list[str]) -> None:
        self.where = where
        self.problems = problems
        self._known: set[str] = set()
        self._values: dict[str, Any] = values if isinstance(values, dict) else {}
        if not isinstance(values, dict):
            self.fault(f"must be a table, not {shown(values)}")

    def __contains__(self, key: str) -> bool:
        self._known.add(key)
        return key in self._values

    def fault(self, text: str) -> None:
        self.problems.append(f"{self.where}: {text}" if self.where else text)

    def raw(self, key: str, default: Any = None) -> Any:
        if key in self:
            return self._values[key]
        if default is None:
            self.fault(f"{key} is missing")
        return default

    def _refuse(self, key: str, wanted: str) -> None:
        if key in self._values:
            self.fault(f"{key} must be {wanted}, not {shown(self._values[key])}")

    def number(
        self,
        key: str,
        default: float | None = None,
        low: float = -MAX_NUMBER,
        high: float = MAX_NUMBER,
    ) -> float:
        """Read a number from `low` to `high`. The default itself is always allowed."""
        number = as_number(self.raw(key, default))
        if number is not None and (low <= number <= high or number == default):
            return number
        self._refuse(key, f"a number from {low:g} to {high:g}")
        return min(max(1.0, low), high) if default is None else default

    def integer(
        self, key: str, default: int | None = None, low: int = 0, high: int = MAX_ID
    ) -> int:
        value = self.raw(key, default)
        if type(value) is int and low <= value <= high:
            return value
        self._refuse(key, f"a whole number from {low} to {high}")
        return -1 if default is None else default

    def flag(self, key: str, default: bool) -> bool:
        value = self.raw(key, default)
        if isinstance(value, bool):
            return value
        self._refuse(key, "true or false")
        return default

    def text(self, key: str, default: str | None = None) -> str:
        value = self.raw(key, default)
        if isinstance(value, str):
            return value
        if key in self._values:  # the value is left out, as it may be a secret
            self.fault(f"{key} must be text in quotes")
        return default or ""

    def choice(self, key: str, options: Sequence[str]) -> Any:
        """Read one of the options; the first is the default."""
        value = self.raw(key, options[0])
        if value in options:
            return value
        self._refuse(key, " or ".join(map(repr, options)))
        return options[0]

    def table(self, key: str) -> "Table":
        return Table(self.raw(key, {}), f"[{key}]", self.problems)

    def tables(self, key: str) -> Iterator["Table"]:
        values = self.raw(key, [])
        if not isinstance(values, list):
            self.fault(f"{key} must be a list of tables, each headed by [[double brackets]]")
            return
        for place, value in enumerate(values, start=1):
            yield Table(value, f"{self.where} {key} entry {place}".strip(), self.problems)

    def finish(self) -> None:
        """Report the keys that nothing asked for."""
        for key in sorted(self._values.keys() - self._known):
            from difflib import get_close_matches  # a sound config needs none of its memory

            near = get_close_matches(key[:60], self._known, n=1)
            self.fault(f"unknown key {shown(key)}" + (f"; did you mean {near[0]}?" if near else ""))

    def finish_file(self, path: Path) -> None:
        """Finish a file's top table, and raise an InputError if anything in it was at fault."""
        self.finish()
        if self.problems:
            raise InputError(*(f"{path}: {problem}" for problem in self.problems))
