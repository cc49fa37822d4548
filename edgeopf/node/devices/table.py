"""Typed access to a parsed TOML table, which collects problems and does not stop at the first."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

T = TypeVar("T")
Choice = TypeVar("Choice", str, int)


class Table:
    """Each getter returns its default when the key is absent or its value is wrong."""

    def __init__(self, raw: object, where: str, problems: list[str]) -> None:
        self.where = where
        self._problems = problems
        self._asked: set[str] = set()
        self._raw: dict[str, Any] = raw if isinstance(raw, dict) else {}
        if not isinstance(raw, dict):
            self.complain("must be a table")

    def __contains__(self, key: str) -> bool:
        return key in self._raw

    def complain(self, problem: str) -> None:
        self._problems.append(f"{self.where}: {problem}")

    def require(self, *keys: str) -> None:
        for key in keys:
            if key not in self._raw:
                self.complain(f"{key} is missing")

    def finish(self) -> None:
        """Report the keys that no getter asked for: a misspelt limit must not pass unseen."""
        for key in sorted(self._raw.keys() - self._asked):
            known = ", ".join(sorted(self._asked))
            self.complain(f"unknown key {key[:40]!r} (known here: {known})")

    def raw(self, key: str) -> Any:
        self._asked.add(key)
        return self._raw.get(key)

    def number(self, key: str, default: T, low: float = -1e12, high: float = 1e12) -> float | T:
        value = self.raw(key)
        if type(value) in (int, float) and low <= value <= high and math.isfinite(value):
            return float(value)
        return self.refuse(key, f"a number from {low:g} to {high:g}", default)

    def integer(self, key: str, default: T, low: int = 0, high: int = 2**53) -> int | T:
        value = self.raw(key)
        if type(value) is int and low <= value <= high:
            return value
        return self.refuse(key, f"a whole number from {low} to {high}", default)

    def flag(self, key: str, default: bool) -> bool:
        value = self.raw(key)
        return value if isinstance(value, bool) else self.refuse(key, "true or false", default)

    def text(self, key: str, default: T) -> str | T:
        value = self.raw(key)
        return value if isinstance(value, str) else self.refuse(key, "text in quotes", default)

    def choice(self, key: str, options: Sequence[Choice]) -> Choice:
        """One of `options`, of which the first is the default."""
        value = self.raw(key)
        for option in options:
            if value == option and type(value) is type(option):
                return option
        return self.refuse(key, "one of " + ", ".join(map(repr, options)), options[0])

    def table(self, key: str) -> "Table":
        value = self.raw(key)
        return Table({} if value is None else value, f"{self.where}: {key}", self._problems)

    def tables(self, key: str) -> Iterator["Table"]:
        value = self.raw(key)
        if not isinstance(value, list):
            value = self.refuse(key, "a list of tables, each headed in double brackets", [])
        for number, entry in enumerate(value, 1):
            yield Table(entry, f"{self.where}: {key} {number}", self._problems)

    def refuse(self, key: str, expected: str, default: T) -> T:
        if key in self._raw:
            value = self._raw[key]
            shown = "a very long number" if type(value) is int and abs(value) > 1e30 else value
            self.complain(f"{key} must be {expected}, not {repr(shown)[:60]}")
        return default
