"""OpenDSS's voltage laws, as sums of powers of u, the voltage over the rated one."""

from collections.abc import Mapping
from functools import lru_cache
from math import inf
from typing import Any

from edgeopf.view import Piece

Term = tuple[float, float, float]

IMPEDANCE = (Piece(inf, ((1.0, 1.0, 2.0),)),)
FIXED_REACTANCE = (Piece(inf, ((1.0, 0.0, 0.0), (0.0, 1.0, 2.0))),)

# A ZIP load drops out along (1 + tanh(500 (u - cutoff))) / 2, which is 1 - 2e-9 this far above.
CUTOFF_WIDTH = 0.02


def load_law(properties: Mapping[str, Any], fixed_share: float) -> tuple[Piece, ...]:
    """The law of a load. `fixed_share` is its kvar as written, over its kvar as multiplied."""
    model = properties["Model"]
    parameters = {
        4: (properties["CVRWatts"], properties["CVRVars"]),
        6: (fixed_share,),
        7: (fixed_share,),
        8: tuple(properties["ZIPV"][:6]),
    }
    limits = (properties[key] for key in ("VLowpu", "VMinpu", "VMaxpu"))
    return _load_law(model, *limits, parameters.get(model, ()))


@lru_cache(maxsize=256)
def _load_law(
    model: int, low: float, least: float, most: float, parameters: tuple[float, ...]
) -> tuple[Piece, ...]:
    """Below `low` every load is its rated impedance. It has its model from `least` to `most`."""
    if model == 2:
        return IMPEDANCE
    most = most or 1.0

    def outside(p: float, q: float, n: int) -> tuple[list[Term], list[Term]]:
        """Below its range a load u^n has a current linear in u, and above it an impedance."""
        slope = (least ** (n - 1) - low) / (least - low) if least > low else 0.0
        rest = low * (1 - slope)
        above = most ** (n - 2)
        return [(p * rest, q * rest, 1), (p * slope, q * slope, 2)], [(p * above, q * above, 2)]

    below, above = outside(1, 1, 1 if model == 5 else 0)
    within: list[Term] = [(1, 1, 1 if model == 5 else 0)]
    if model == 3:
        within = [(1, 0, 0), (0, 1, 2)]
    elif model == 4:
        within = [(1, 0, parameters[0]), (0, 1, parameters[1])]
    elif model in (6, 7):
        (share,) = parameters
        within = [(1, 0, 0), (0, share, 0 if model == 6 else 2)]
        below, above = [(least**-2 if least else 0, share, 2)], [(most**-2, share, 2)]
    elif model == 8:
        within = [(parameters[2 - n], parameters[5 - n], n) for n in range(3)]
        parts = [outside(p, q, int(n)) for p, q, n in within[:2]]
        below, above = ([within[2], *parts[0][side], *parts[1][side]] for side in (0, 1))
    return _pieces((low, [(1, 1, 2)]), (least, below), (most, within), (inf, above))


def unit_law(least: float, most: float, outside: float = 1.0) -> tuple[Piece, ...]:
    """Constant power from `least` to `most`, and beyond them the impedance that it is there."""
    below, above = (outside / limit**2 if limit else outside for limit in (least, most))
    return _pieces((least, [(below, below, 2)]), (most, [(1, 1, 0)]), (inf, [(above, above, 2)]))


def _pieces(*stretches: tuple[float, list[Term]]) -> tuple[Piece, ...]:
    """Leave out the empty stretches, and add up the terms of one exponent."""
    pieces, reached = [], 0.0
    for up_to, terms in stretches:
        if up_to > reached:
            sums: dict[float, complex] = {}
            for p, q, n in terms:
                sums[n] = sums.get(n, 0j) + complex(p, q)
            pieces.append(
                Piece(up_to, tuple((s.real, s.imag, float(n)) for n, s in sums.items() if s))
            )
            reached = up_to
    return tuple(pieces)
