"""Packed records as numpy's structured arrays."""

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from edgeopf._core.packed import Packed, shape_of


@cache
def dtype_of(kind: Any) -> np.dtype[Any]:
    found: np.dtype[Any] = np.dtype(shape_of(kind).dtype())
    return found


def table(packed: Packed[Any], kind: Any, *path: str) -> NDArray[Any]:
    """The records themselves, or all those of one field: `table(views, Line, "lines")`."""
    if path:
        return np.frombuffer(packed.gather(*path), dtype_of(kind))
    return np.frombuffer(memoryview(packed), dtype_of(kind), len(packed))
