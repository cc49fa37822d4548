"""Write TOML. The same keys always give the same text."""

import json
from collections.abc import Iterator, Mapping

from edgeopf.text import storable


class Block(list[object]):
    """A list with each item on a line of its own, such as a matrix's rows."""


def table(heading: str, keys: Mapping[str, object]) -> str:
    """A heading or a comment, and a line for each key whose value is not None."""
    return "\n".join([heading, *_pairs(keys), ""])


def _pairs(keys: Mapping[str, object]) -> Iterator[str]:
    return (f"{key} = {_value(value)}" for key, value in keys.items() if value is not None)


def _value(value: object) -> str:
    if isinstance(value, str):
        return json.dumps(storable(value), ensure_ascii=False).replace("\x7f", "\\u007f")
    if isinstance(value, Block) and len(value) > 1:
        return "".join(["[\n", *(f"  {_value(item)},\n" for item in value), "]"])
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_value, value))}]"
    return f"{{ {', '.join(_pairs(value))} }}" if isinstance(value, dict) else str(value).lower()
