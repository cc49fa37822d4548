"""The methods' traits. Code asks this table, and never tests a method's name."""

from typing import NamedTuple

from edgeopf.view import Method


class Traits(NamedTuple):
    exact: bool  # it meets the AC equations to rounding, and finds the least violation of limits
    tolerance: float  # of the AC check and of a node's own, in p.u.
    full_model: bool = True  # it models all that a case may hold, so nodes may run it
    tunable: bool = False  # it takes `form` and `penalty`
    unbalanced: bool = False  # it takes buses with phases
    plans: bool = False  # it solves many periods at once, with batteries


METHODS: dict[Method, Traits] = {
    "newton": Traits(exact=True, tolerance=1e-5, unbalanced=True, plans=True),
    "admm": Traits(exact=False, tolerance=1e-3),
    "paper": Traits(exact=False, tolerance=1e-3, full_model=False, tunable=True),
}
NODE_METHODS = tuple(method for method, traits in METHODS.items() if traits.full_model)
