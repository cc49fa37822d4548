"""Solve a grid: build one agent for each bus, carry their messages, and judge their answers."""

import math
import os
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from numbers import Integral, Real
from typing import Any, Literal, get_args

from edgeopf._core.methods import METHODS
from edgeopf._core.packed import Packed, pack
from edgeopf._core.paper import scope
from edgeopf.errors import InputError
from edgeopf.formats import Source, load
from edgeopf.grid import Case, Feeder, Grid, build
from edgeopf.grid.feeder_options import FeederOptions, checked
from edgeopf.grid.feeder_views import build_feeder
from edgeopf.in_process import Listener, solve_in_process
from edgeopf.result import Result, assemble
from edgeopf.result.starts import own_answers, starts_from
from edgeopf.view import Answer, Form, Method, Settings

Transport = Literal["local", "mqtt"]
Start = Result | str | os.PathLike[str]

MAX_ITERATIONS = 10**9


def solve(
    case: Source,
    method: Method = "newton",
    *,
    transport: Transport | None = None,
    broker: str | None = None,
    start: Start | None = None,
    max_iterations: int | None = None,
    form: Form | None = None,
    penalty: float | None = None,
    unbalanced: bool = False,
    vmin: float | None = None,
    vmax: float | None = None,
    max_line_loading: float | None = None,
    max_transformer_loading: float | None = None,
    max_unbalance: float | None = None,
    source_price: float | None = None,
    curtailment_price: float | None = None,
) -> Result:
    """Solve a case's AC optimal power flow, with one agent for each bus.

    Args:
        case: a loaded case, or anything that `load` takes.
        method: "newton", "admm" or "paper".
        transport: "local" runs all agents in this process, and "mqtt" each in one of its own.
            The default is "local" unless a broker is given.
        broker: an MQTT broker's URL. Without one, "mqtt" starts its own on loopback.
        start: an earlier result of any method, or its JSON file, to start from.
        max_iterations: give up after this many, in place of the method's own limit.
        form: "rect" (the default) or "polar", for "paper" alone.
        penalty: the penalty on disagreement, for "paper" alone.
        unbalanced: solve a pandapower network by phase. An OpenDSS feeder always is. The
            arguments after this one are for unbalanced feeders alone.
        vmin, vmax: the voltage band, by default 0.95 to 1.05 p.u.
        max_line_loading, max_transformer_loading: limits in percent of the normal ratings.
        max_unbalance: a limit on negative- over positive-sequence voltage, in percent.
        source_price: the price of a MWh drawn at the source, by default 1.
        curtailment_price: the price of a MWh that an inverter could have given, by default 0.

    Returns:
        The result, whatever its status. Remarks about the case are in its `notes`, and are also
        issued as warnings.

    Raises:
        InputError: the case or an option is wrong.
        TransportError: the broker or a bus's process failed.
    """
    settings = choose_settings(method, form, penalty, max_iterations)
    transport = choose_transport(transport, broker)
    limits = (vmin, vmax, max_line_loading, max_transformer_loading, max_unbalance)
    options = checked(FeederOptions(*limits, source_price, curtailment_price))
    case = load(case, unbalanced=unbalanced)
    grid = prepare(case, settings, options)
    for notice in grid.notices:
        warnings.warn(notice, stacklevel=2)
    return solve_grid(grid, settings, transport=transport, broker=broker, start=start)


def choose_settings(
    method: Method, form: Form | None, penalty: float | None, max_iterations: int | None
) -> Settings:
    """Check the user's options, all at once."""
    problems = []
    if method not in tuple(METHODS):
        problems.append(f"the method must be newton, admm or paper, not {method!r}")
    elif not METHODS[method].tunable and (form is not None or penalty is not None):
        problems.append(f"form and penalty belong to the method paper, not to {method}")
    if form is not None and form not in get_args(Form):
        problems.append(f"the form must be rect or polar, not {form!r}")
    if penalty is not None and not is_within(penalty, Real, math.ulp(0), math.inf):
        problems.append(f"the penalty must be a finite number above 0, not {penalty!r}")
    if max_iterations is not None and not is_within(max_iterations, Integral, 1, MAX_ITERATIONS):
        problems.append(
            f"the iteration limit must be a whole number from 1 to {MAX_ITERATIONS - 1:,}, "
            f"not {max_iterations!r}"
        )
    if problems:
        raise InputError(*problems)
    return Settings(
        method,
        form or "rect",
        None if penalty is None else float(penalty),
        None if max_iterations is None else int(max_iterations),
    )


def is_within(value: Any, kind: type, least: float, beyond: float) -> bool:
    is_number = isinstance(value, kind) and not isinstance(value, bool)
    return is_number and bool(least <= value < beyond)


def choose_transport(transport: Transport | None, broker: str | None) -> Transport:
    """A broker implies MQTT."""
    if transport is None:
        return "local" if broker is None else "mqtt"
    if transport not in get_args(Transport):
        raise InputError(f"the transport must be local or mqtt, not {transport!r}")
    if transport == "local" and broker is not None:
        raise InputError("a broker belongs to the transport mqtt, not to local")
    return transport


def prepare(case: Case | Feeder, settings: Settings, options: FeederOptions | None = None) -> Grid:
    """Validate the case, and check that the method can model it."""
    place, options = case.source or case.name, options or FeederOptions()
    if isinstance(case, Feeder):
        refuse_phases(case, settings)
        return build_feeder(case, options)
    if given := options.given():
        raise InputError(
            f"{place}: a balanced case states its own limits and costs, "
            f"and takes no {', '.join(given)}"
        )
    grid = build(case)
    if not METHODS[settings.method].full_model:
        return replace(grid, notices=(*grid.notices, *scope.review(grid.views)))
    return grid


def refuse_phases(feeder: Feeder, settings: Settings) -> None:
    """Raise InputError unless the method takes a feeder."""
    if not METHODS[settings.method].unbalanced:
        place, method = feeder.source or feeder.name, settings.method
        raise InputError(f"{place}: {method} cannot solve an unbalanced feeder: use newton")


def solve_grid(
    grid: Grid,
    settings: Settings,
    *,
    transport: Transport = "local",
    broker: str | None = None,
    start: Start | None = None,
    progress: Listener | None = None,
) -> Result:
    """Solve a validated grid with validated options."""
    starts, notes = _read_start(start, grid, settings.method)
    answers: Sequence[Answer]
    if transport == "mqtt":
        from edgeopf.fleet.launch.solve import solve_over_mqtt

        by_id = {answer.id: answer for answer in starts or ()}
        answers, seconds = solve_over_mqtt(grid, settings, by_id, broker, progress)
    else:
        answers, seconds = solve_in_process(grid.packed, settings, starts, progress, flows=False)
    return assemble(
        grid,
        answers,
        method=settings.method,
        form=settings.form,
        transport=transport,
        solve_seconds=seconds,
        notes=notes,
    )


def _remarks_on(starts: dict[int, Answer], grid: Grid) -> Iterator[str]:
    if starts and (lacking := len(grid.views) - len(starts)):
        yield f"the start lacks {lacking:,} of the case's buses, and they started flat"
    if any(start.status != "optimal" for start in starts.values()):
        yield "the start is not an optimal result, so the agents may have ignored it"


def _read_start(
    start: Start | None, grid: Grid, method: Method
) -> tuple[Packed[Answer] | None, Iterable[str]]:
    """Return the agents' starts, and remarks on them."""
    if start is None:
        return None, ()
    if isinstance(start, Result):
        if (answers := own_answers(start, grid, method)) is not None:
            return answers, ()
        starts = starts_from(start, grid)
    elif isinstance(start, str | os.PathLike):
        starts = starts_from(Result.read(start), grid, os.fspath(start))
    else:
        raise InputError(f"a start must be a Result or its file, not a {type(start).__name__}")
    return pack(Answer, starts.values()), _remarks_on(starts, grid)
