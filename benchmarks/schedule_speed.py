"""Plans beside Ipopt: `python -m benchmarks.schedule_speed [CASE PROFILE.csv ...]`.

Without arguments: MATPOWER's feeders with made-up batteries and days, and then how a plan grows
with its periods. Pairs of files take the feeders' place.

A plan is timed twice: the agents alone, which is what `solve_seconds` spans, and the whole call of
`edgeopf.schedule` on a loaded case, which reads the profile and checks every period. Ipopt's time
is its solve alone, with the fastest of three barrier strategies. Each is the least processor time
of three runs. For the growth, short and long plans take turns and the medians count: on a shared
processor, the least time would favour the plan that fits into a quiet moment.
"""

import argparse
import multiprocessing
import re
import sys
import tempfile
import time
import timeit
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np

import edgeopf
from benchmarks.ipopt_plan import PlanPeer
from edgeopf.grid import Case
from edgeopf.grid.feeder_options import FeederOptions
from edgeopf.in_process import plan_in_process
from edgeopf.plan.problem import pose_plan
from edgeopf.profile.reader import read_profile
from edgeopf.view import Horizon, Settings
from tests.support import days

ROUNDS, TURNS = 3, 15
FEW, RATIO_WITH_FEW, RATIO_WITH_MANY = 6, 3, 1
MAX_GROWTH = 6
SAME_COST = 1e-4  # as a share of the periods' costs, each taken as positive
TUNINGS = ({"mu_strategy": "monotone"}, {"mu_oracle": "probing"})  # beside ipopt_peer.OPTIONS
MADE = (  # the feeder, its batteries, its periods, and whether its ties are closed
    ("case33bw", 1, 24, False),
    ("case33bw", 3, 24, False),
    ("case33bw", 3, 96, False),
    ("case33bw", 3, 24, True),
    ("case69", 6, 24, False),
    ("case85", 6, 48, False),
    ("case141", 6, 96, False),
    ("case33bw", 30, 24, False),
    ("case141", 30, 24, False),
    ("case69", 30, 96, False),
)


def least_seconds(run: Callable[[], object], rounds: int = ROUNDS) -> float:
    return min(timeit.repeat(run, timer=time.process_time, number=1, repeat=rounds))


def planned(case: Case, profile: Path) -> edgeopf.Schedule:
    with warnings.catch_warnings(action="ignore"):
        return edgeopf.schedule(case, profile)


def posed(case: Case, profile: Path) -> tuple[list, Horizon]:
    problem = pose_plan(case, read_profile(profile), FeederOptions())
    return problem.periods.views, problem.horizon


def our_seconds(case: Case, profile: Path, rounds: int = ROUNDS) -> tuple[float, float]:
    """Of the agents alone, and of the whole call."""
    views, horizon = posed(case, profile)
    agents = least_seconds(lambda: plan_in_process(views, horizon, Settings(), flows=False), rounds)
    return agents, least_seconds(lambda: planned(case, profile), rounds)


def best_ipopt(peer: PlanPeer) -> tuple[float, int, float] | None:
    """The seconds, the iterations and the cost, with the fastest tuning that solves it."""

    def run(solver: Callable) -> tuple[float, int, float] | None:
        cost, _, iterations = peer.solve(solver)
        return None if cost is None else (solver.stats()["t_proc_total"], iterations, cost)

    solvers = [peer.solver, *(peer.tuned(**tuning) for tuning in TUNINGS)]
    trials = {solver: found for solver in solvers if (found := run(solver))}
    if not trials:
        return None
    fastest = min(trials, key=trials.get)
    return min(trials[fastest], *(run(fastest) for _ in range(ROUNDS - 1)))


def compare(case: Case, profile: Path) -> bool:
    """Print one row, and tell whether it meets its target."""
    plan, theirs = planned(case, profile), best_ipopt(PlanPeer(*posed(case, profile)))
    head = f"{case.name[:24]:24} {len(plan.batteries):9} {len(plan.periods):7}"
    if plan.status != "optimal" or not theirs:
        print(f"{head} the plan is {plan.status}, and Ipopt {'solved' if theirs else 'failed'}")
        return plan.status == "optimal"
    (agents, whole), (ipopt, iterations, cost) = our_seconds(case, profile), theirs
    gap = (plan.total_cost - cost) / sum(abs(period.cost) for period in plan.periods)
    print(
        f"{head} {plan.iterations:5} {agents * 1e3:8.1f} {whole * 1e3:8.1f} {iterations:9} "
        f"{ipopt * 1e3:8.0f} {gap:+8.0e} {ipopt / agents:7.1f} {ipopt / whole:7.1f}",
        flush=True,
    )
    target = RATIO_WITH_FEW if len(plan.batteries) <= FEW else RATIO_WITH_MANY
    return gap < SAME_COST and ipopt / whole >= target


def added_memory(name: str, profile: Path, small: Path) -> float:
    """The MiB that one call adds to a fresh process at its peak. Linux alone reports it."""

    def resident(key: str) -> float:
        return int(re.search(rf"{key}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024

    planned(days.with_storage("case33bw", 1), small)  # loads the modules
    case = days.with_storage(name, 3)
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = resident("VmRSS")
    planned(case, profile)
    return resident("VmHWM") - before


def hops_per_iteration(case: Case, profile: Path, periods: int) -> float:
    """Between iterations 3 and 5, so without the election, in a plan of the first periods."""
    views, horizon = posed(case, profile)
    views, horizon = views[:periods], horizon._replace(hours=horizon.hours[:periods])
    runs = [plan_in_process(views, horizon, Settings(max_iterations=n))[0][0] for n in (3, 5)]
    early, late = (max(answer.hops for answer in answers) for answers in runs)
    return (late - early) / (runs[1][0].iterations - runs[0][0].iterations)


def growth(name: str, folder: Path) -> bool:
    """Print how a plan with 3 batteries grows from 24 to 96 periods."""
    case, memories = days.with_storage(name, 3), []
    profiles = {count: days.write_day(folder / f"{count}.csv", count) for count in (2, 24, 96)}
    for count in (24, 96):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            memories.append(pool.apply(added_memory, (name, profiles[count], profiles[2])))
    turns = [[our_seconds(case, profiles[count], 1) for count in (24, 96)] for _ in range(TURNS)]
    rows = np.column_stack([np.median(turns, axis=0) * 1e3, memories])
    hops = [hops_per_iteration(case, profiles[96], count) for count in (1, 24, 96)]
    titles = ("the agents (ms)", "the whole call (ms)", "memory (MiB)")
    print(f"\n{name} with 3 batteries, from 24 to 96 periods")
    for title, short, long in zip(titles, *rows, strict=True):
        print(f"  {title:20} {short:7.1f} {long:7.1f} {long / short:5.1f} times")
    print("  hops per iteration with 1, 24 and 96 periods:", *(f"{own:g}" for own in hops))
    is_linear = all(long <= MAX_GROWTH * short for short, long in zip(*rows, strict=True))
    return is_linear and max(hops) <= hops[0]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=Path, metavar="CASE PROFILE.csv")
    files = parser.parse_args().files
    if len(files) % 2:
        parser.error("give a profile after each case")
    print(
        f"{'case':24} batteries periods iter. agent ms whole ms Ipopt it. Ipopt ms cost gap "
        "x Ipopt (whole)"
    )
    pairs = zip(files[::2], files[1::2], strict=True)
    met = [compare(edgeopf.load(case), profile) for case, profile in pairs]
    with tempfile.TemporaryDirectory() as folder:
        for name, batteries, periods, meshed in () if files else MADE:
            case = days.with_storage(name, batteries, meshed=meshed)
            met.append(compare(case, days.write_day(Path(folder, "day.csv"), periods)))
        met += [growth(name, Path(folder)) for name in (() if files else ("case33bw", "case141"))]
    print(f"\n{sum(met)} of {len(met)} meet their targets")
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
