"""Plan a horizon: pose its problem, run the agents on a transport, and judge their answers."""

import math
import os
import warnings
from collections.abc import Sequence
from numbers import Real
from pathlib import Path

from edgeopf import solver
from edgeopf._core.packed import Packed, pack
from edgeopf.errors import InputError
from edgeopf.formats import Source, load
from edgeopf.grid.feeder_options import FeederOptions, checked
from edgeopf.in_process import Listener, plan_in_process
from edgeopf.plan.assembly import assemble_schedule
from edgeopf.plan.problem import PlanProblem, pose_plan
from edgeopf.profile.reader import read_profile
from edgeopf.result.schedule import Schedule
from edgeopf.solver import Transport
from edgeopf.view import Answer, Settings


def schedule(
    case: Source,
    profile: str | os.PathLike[str],
    *,
    final_charge: float | None = None,
    transport: Transport | None = None,
    broker: str | None = None,
    max_iterations: int | None = None,
    unbalanced: bool = False,
    vmin: float | None = None,
    vmax: float | None = None,
    max_line_loading: float | None = None,
    max_transformer_loading: float | None = None,
    max_unbalance: float | None = None,
    source_price: float | None = None,
    curtailment_price: float | None = None,
) -> Schedule:
    """Plan a case's batteries and generators over a profile, with one agent for each bus.

    Args:
        case: a loaded case, or anything that `load` takes.
        profile: a CSV file with a row for each period: its time, load, solar and price.
        final_charge: the least that each battery holds at the end, in percent of its capacity.
            By default, a battery ends no lower than it began.
        transport, broker, max_iterations, and all after them: as for `solve`.

    Returns:
        The schedule, whatever its status. Remarks about the case and the profile are in its
        `notes`, and are also issued as warnings.

    Raises:
        InputError: the case, the profile or an option is wrong.
        TransportError: the broker or a bus's process failed.
    """
    settings = solver.choose_settings("newton", None, None, max_iterations)
    transport = solver.choose_transport(transport, broker)
    limits = (vmin, vmax, max_line_loading, max_transformer_loading, max_unbalance)
    options = checked(FeederOptions(*limits, source_price, curtailment_price))
    check_final_charge(final_charge)
    if not isinstance(profile, str | os.PathLike):
        raise InputError(f"a profile is the path of a CSV file, not a {type(profile).__name__}")
    rows = read_profile(Path(profile))
    problem = pose_plan(load(case, unbalanced=unbalanced), rows, options, final_charge)
    for notice in problem.notices:
        warnings.warn(notice, stacklevel=2)
    return solve_plan(problem, settings, transport, broker)


def check_final_charge(percent: float | None) -> None:
    if percent is not None and not solver.is_within(percent, Real, 0, math.nextafter(100, 101)):
        raise InputError(f"the final charge must be from 0 to 100 percent, not {percent!r}")


def solve_plan(
    problem: PlanProblem,
    settings: Settings,
    transport: Transport = "local",
    broker: str | None = None,
    progress: Listener | None = None,
) -> Schedule:
    """Solve a validated problem with validated options."""
    views, horizon = problem.periods.views, problem.horizon
    answers: Sequence[Packed[Answer]]
    if transport == "mqtt":
        from edgeopf.fleet.launch.solve import plan_over_mqtt

        periods, seconds = plan_over_mqtt(views, horizon, settings, broker, progress)
        answers = [pack(Answer, own) for own in periods]
    else:
        answers, seconds = plan_in_process(views, horizon, settings, progress, flows=False)
    return assemble_schedule(problem, answers, transport, seconds)
