"""Time `solve`, and sum up the ratios of a benchmark's cases against their targets."""

import time
from collections.abc import Mapping, Sequence
from statistics import geometric_mean

import edgeopf


def timed_solve(
    case: edgeopf.Case | edgeopf.Feeder, rounds: int, **options: float
) -> tuple[edgeopf.Result, list[float]]:
    """The result, and the least seconds of the agents, the call, and the call with its records."""
    times = []
    for _ in range(rounds):
        began = time.perf_counter()
        result = edgeopf.solve(case, **options)
        solved = time.perf_counter()
        if result.status != "optimal":
            raise SystemExit(f"{case.name}: newton ended as {result.status}")
        _ = result.buses, result.generators, result.branches, result.islands
        times.append((result.solve_seconds, solved - began, time.perf_counter() - began))
    return result, list(map(min, zip(*times, strict=True)))


def summarise(targets: Mapping[str, float | None], rows: Sequence[Sequence[float | None]]) -> bool:
    """Print the mean of each column under its title, and tell whether all targets are met."""
    met = True
    for (title, target), column in zip(targets.items(), zip(*rows, strict=True), strict=True):
        ratios = [ratio for ratio in column if ratio]
        mean = geometric_mean(ratios) if ratios else 0
        met &= mean >= (target or 0)
        if ratios:
            print(
                f"{title}: {mean:.1f} times as long (geometric mean; {min(ratios):.1f} to "
                f"{max(ratios):.1f}), on {len(ratios)} of {len(rows)} cases"
                + (f"; the target is {target}" if target else "")
            )
    return met
