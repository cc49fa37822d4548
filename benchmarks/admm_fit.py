"""Search for `admm`'s fitted constants: `python -m benchmarks.admm_fit [--trials N] [--seed N]`.

Each trial scales a few of the best constants so far at random, compiles the kernels with them, and
solves the training set from a flat start. The score is the geometric mean of the iterations, and a
case that misses `newton`'s optimum counts as FAILED. Today's constants and the best ones are then
scored on PGLib cases that the search never saw. Nothing in the checkout is changed.
"""

import argparse
import random
import re
import shutil
import tempfile
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from statistics import geometric_mean

import edgeopf
from benchmarks.admm_cases import COST_TOLERANCE, held_out, training_set
from tests.support import extensions

FITTED = {
    "penalty.c": "FIRST_V POWER_V FIRST_I POWER_I POWER_H GAIN GAIN_DECAY HOMING POOLING "
    "BIAS_V BIAS_I PRICE_DOUBT",
    "schedule.c": "LEAST_WINDOW WINDOW_PER_LEVEL WINDOW_PER_EPOCH",
    "iteration.c": "RELAXATION",
    "anderson.c": "RIDGE",
}
FILES = {name: Path("admm", file) for file, names in FITTED.items() for name in names.split()}
CSRC = extensions.ROOT / "csrc"
CHANGED_AT_ONCE = 3
SPREAD = 0.3  # of a constant's logarithm
FAILED = 20_000  # iterations
LARGEST_HELD_OUT = 60  # buses, which keeps the last step short

Constants = dict[str, float]
Problem = tuple[edgeopf.Case, float]


def definition(name: str) -> re.Pattern[str]:
    return re.compile(rf"(?<=\b{name} = )[-+.\de]+")


def todays() -> Constants:
    found = {name: definition(name).findall((CSRC / f).read_text()) for name, f in FILES.items()}
    return {name: float(value) for name, (value,) in found.items()}


def vary(constants: Constants, rng: random.Random) -> Constants:
    varied = dict(constants)
    for name in rng.sample(sorted(varied), CHANGED_AT_ONCE):
        factor = rng.lognormvariate(0, SPREAD)
        # The relaxation must stay below 2.
        value = 2 - (2 - varied[name]) * factor if name == "RELAXATION" else varied[name] * factor
        varied[name] = float(f"{value:.3g}")
    return varied


def count_iterations(library: Path, problems: list[Problem]) -> list[int]:
    extensions.load("edgeopf._core.admm.agent", library)
    counts = []
    for case, optimum in problems:
        result = edgeopf.solve(case, "admm")
        close = abs(result.objective - optimum) <= COST_TOLERANCE * abs(optimum)
        counts.append(result.iterations if result.status == "optimal" and close else FAILED)
    return counts


def score(constants: Constants, agent: Path, problems: list[Problem]) -> float:
    """Link the compiled agent with kernels that have these constants; run it in a new process."""
    with tempfile.TemporaryDirectory() as folder:
        csrc, library = shutil.copytree(CSRC, Path(folder, "csrc")), Path(folder, "agent.so")
        for name, value in constants.items():
            path = csrc / FILES[name]
            path.write_text(definition(name).sub(repr(value), path.read_text()))
        extensions.link_with_admm(agent, csrc, library)
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            return geometric_mean(process.submit(count_iterations, library, problems).result())


def with_optima(grids: list[edgeopf.Case]) -> list[Problem]:
    return [(case, edgeopf.solve(case, "newton").objective) for case in grids]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    rng, training = random.Random(options.seed), with_optima(training_set())
    with tempfile.TemporaryDirectory() as folder:
        pyx = extensions.ROOT / "edgeopf/_core/admm/agent.pyx"
        agent = extensions.compile_module(pyx, Path(folder))
        best = today = todays()
        least = first = score(today, agent, training)
        print(f"today     {first:7.1f}", flush=True)
        for trial in range(1, options.trials + 1):
            tried = vary(best, rng)
            found = score(tried, agent, training)
            changes = {name: value for name, value in tried.items() if value != best[name]}
            print(f"trial {trial:<4}{found:7.1f}  {changes}", flush=True)
            if found < least:
                best, least = tried, found
        unseen = with_optima(held_out(LARGEST_HELD_OUT))
        print(f"\n{'':18}{'today':>9}{'best':>9}")
        for name in today:
            print(f"{name:18}{today[name]:9g}{best[name]:9g}")
        print(f"{'training set':18}{first:9.1f}{least:9.1f}")
        print(
            f"{'held out':18}" + "".join(f"{score(c, agent, unseen):9.1f}" for c in (today, best))
        )


if __name__ == "__main__":
    main()
