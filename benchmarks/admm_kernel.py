"""`admm`'s x-update against scipy's SLSQP: `python -m benchmarks.admm_kernel`.

The subproblems are a random sample of those in real solves. Both solvers begin at the bus's
previous answer, SLSQP has exact gradients, and only its call is timed, in processor time.
SLSQP calls back into Python for every value and gradient, and its time includes those calls.
"""

import random
import sys
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator

import edgeopf
from edgeopf.grid import build
from edgeopf.view import Settings
from tests.support import cases, der
from tests.support.delivery import Alone
from tests.support.extensions import admm_probe
from tests.support.subproblems import Subproblem

SAMPLE = 400
REPEATS = 200  # of a compiled solve, which is too short to time once
SLSQP_TOLERANCE = 1e-9
TARGET = 200


def record(case: edgeopf.Case) -> Iterator[Subproblem]:
    """Solve the case, and yield each x-update with the answer to the one before as its start."""
    views = {view.id: view for view in build(case).views}
    agents = {bus: Alone(view, Settings("admm")) for bus, view in views.items()}
    starts = {bus: (1 + 0j, [0j] * len(view.generators)) for bus, view in views.items()}
    mail = deque((bus, *sent) for bus, agent in agents.items() for sent in agent.start())
    while mail:
        sender, bus, message = mail.popleft()
        agent, before = agents[bus], agents[bus].iterations
        mail.extend((bus, *sent) for sent in agent.receive(sender, message))
        if agent.iterations > before and not agent.done:
            problem = Subproblem(views[bus], *admm_probe().last_x_update(agent.agent), *starts[bus])
            starts[bus] = problem.compiled().solve()[1:3]
            yield problem


def seconds(call: Callable[..., object], *arguments: object) -> float:
    began = time.process_time()
    call(*arguments)
    return time.process_time() - began


def excess(problem: Subproblem) -> float:
    """By how much our objective exceeds SLSQP's, where that one is feasible."""
    theirs = problem.slsqp(SLSQP_TOLERANCE)()
    ours = problem.objective(problem.point(*problem.compiled().solve()[1:3]))[0]
    feasible = problem.violation(theirs.x) < 1e-12
    return float(ours - theirs.fun) / max(1, abs(ours)) if feasible else 0.0


def measure(case: edgeopf.Case) -> bool:
    recorded = list(record(case))
    statuses = Counter(problem.compiled().solve()[0] for problem in recorded)
    sample = random.Random(0).sample(recorded, SAMPLE)
    worst = max(map(excess, sample))
    slsqp = ours = safe = 0.0
    for problem in sample:
        compiled = problem.compiled()
        slsqp += seconds(problem.slsqp(SLSQP_TOLERANCE))
        ours += seconds(compiled.solve, False, REPEATS) / REPEATS
        safe += seconds(compiled.solve, True, REPEATS // 10) / (REPEATS // 10)
    micro = 1e6 / SAMPLE
    print(
        f"{case.name:24}{slsqp * micro:9.0f}{ours * micro:10.2f}{slsqp / ours:7.0f}"
        f"{safe * micro:10.1f}{slsqp / safe:7.0f}{statuses['newton'] / len(recorded):11.2%}"
        f"{worst:14.0e}",
        flush=True,
    )
    return slsqp / ours >= TARGET and worst < 1e-8 and not statuses["unsolved"]


def main() -> int:
    paths = [*map(cases.matpower, ("case118", "case30pwl")), cases.pglib("case24_ieee_rts")]
    grids = [der.with_inverters("case33bw", sunny=True), der.with_inverters("case69")]
    print("Mean microseconds per x-update; `safe` is the interior-point method with no fast path.")
    print(f"{'':24}    SLSQP  x-update  ratio      safe  ratio  fast path  worst excess")
    met = all([measure(case) for case in (*grids, *map(edgeopf.load, paths))])
    print(f"At least {TARGET} times faster, and no worse an answer: {'yes' if met else 'NO'}")
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
