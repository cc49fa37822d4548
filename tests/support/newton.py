"""Solve views with `newton`, and have the AC check judge the answers."""

from edgeopf.formats import load
from edgeopf.grid import Grid, build
from edgeopf.in_process import solve_in_process
from edgeopf.result import assemble
from edgeopf.view import Settings


def views_of(path):
    return list(build(load(path)).views)


def solve_views(views, starts=(), **options):
    """Return the result, on a base of 1 MVA, and the answers."""
    answers, seconds = solve_in_process(views, Settings(**options), {a.id: a for a in starts})
    grid = Grid(name="", base_mva=1.0, views=tuple(views))
    return assemble(grid, answers, method="newton", solve_seconds=seconds), list(answers)
