"""Users' names and values, made fit for a message."""

from collections.abc import Iterable


def printable(text: str) -> str:
    """Spell out control characters, so that a name from a file cannot command the terminal."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def storable(name: str) -> str:
    """Replace the lone surrogates that JSON escapes and foreign file names can hold."""
    return name.encode(errors="replace").decode()


def some_of(names: Iterable[str], shown: int = 5) -> str:
    """List the first few names, and count the rest."""
    listed = list(names)
    rest = f" and {len(listed) - shown:,} more" if len(listed) > shown else ""
    return ", ".join(listed[:shown]) + rest
