"""The compiled agents. Nothing here does I/O, reads a clock or imports numpy."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cache
from importlib import import_module
from math import inf
from typing import Any

from edgeopf._core.agent import Agent, make_agents
from edgeopf._core.methods import METHODS
from edgeopf._core.packed import pack
from edgeopf.view import MAX_PERIODS, Answer, Battery, Horizon, Method, Ramp, Settings, View


@cache
def agent_type(method: Method) -> type[Agent]:
    """Return the method's agent class. It loads on first use, which keeps a node small."""
    module = import_module(f"{__name__}.{method}.agent")
    found: type[Agent] = getattr(module, f"{method.title()}Agent")
    return found


def make_agent(view: View, settings: Settings, start: Answer | None = None) -> Agent:
    """Build the agent of one bus for one solve, from a flat start or from its earlier answer."""
    return agent_type(settings.method)(view, settings, start)


def make_planners(
    periods: Sequence[Sequence[View]], horizon: Horizon, settings: Settings
) -> list[Agent]:
    """Build one agent for each bus of a plan. Each period has the same buses in the same order.

    An agent gets the hours, and its own bus's views, batteries and ramp limits.
    """
    if not METHODS[settings.method].plans:
        raise ValueError(f"the method {settings.method} cannot plan")
    hours = horizon.hours
    if not 0 < len(periods) == len(hours) <= MAX_PERIODS or not all(0 < h < inf for h in hours):
        raise ValueError(f"a plan has 1 to {MAX_PERIODS} periods, each with a positive length")
    packed = [pack(View, views) for views in periods]
    own: dict[int, tuple[list[Battery], list[Ramp]]] = defaultdict(lambda: ([], []))
    for battery in horizon.batteries:
        own[battery.bus][0].append(battery)
    for ramp in horizon.ramps:
        own[ramp.bus][1].append(ramp)
    agents: list[Any] = make_agents(agent_type(settings.method), packed[0], settings)
    for index, agent in enumerate(agents):
        agent.look_ahead(packed, index, hours, *own.pop(agent.id, ((), ())))
    if own:
        raise ValueError(f"bus {min(own)} has a battery or a ramp limit, and no view")
    return agents
