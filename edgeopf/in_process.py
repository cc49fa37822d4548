"""Run all of a grid's agents in this process. It needs no numpy, so a device can time it."""

import gc
import time
from collections.abc import Callable, Mapping, Sequence

from edgeopf._core import agent_type, make_planners, router
from edgeopf._core.agent import Agent, answers_of, make_agents, renew_agents
from edgeopf._core.packed import Packed, pack
from edgeopf.view import Answer, Horizon, Progress, Settings, View

Listener = Callable[[Progress], None]

PROGRESS_SECONDS = 0.1


def solve_in_process(
    views: Sequence[View],
    settings: Settings,
    starts: Mapping[int, Answer] | Packed[Answer] | None = None,
    progress: Listener | None = None,
    *,
    flows: bool = True,
) -> tuple[Packed[Answer], float]:
    """Return the agents' answers, and the seconds from building the agents to having them.

    Without `flows`, an exact method's answers lack those, which follow from its voltages.
    """
    kind = agent_type(settings.method)

    def build() -> list[Agent]:
        earlier = starts
        if earlier is not None and not isinstance(earlier, Packed):
            earlier = pack(Answer, (start._replace(id=bus) for bus, start in earlier.items()))
        return make_agents(kind, pack(View, views), settings, earlier)

    (answers,), seconds = _run(build, 1, progress, flows)
    return answers, seconds


class StandingAgents:
    """Solves one grid again and again. Its agents stay for as long as only their loads change."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self._kind = settings, agent_type(settings.method)
        self._last: tuple[list[Agent], Packed[View], Packed[Answer]] | None = None

    def solve(
        self, views: Packed[View], starts: Packed[Answer] | None
    ) -> tuple[Packed[Answer], float]:
        """As `solve_in_process` without flows."""
        last, self._last = self._last, None  # an interrupted solve leaves its agents of no use
        agents: list[Agent] = []

        def build() -> list[Agent]:
            nonlocal agents
            if last and starts is last[2] and renew_agents(last[0], last[1], views):
                agents = last[0]
            else:
                agents = make_agents(self._kind, views, self._settings, starts)
            return agents

        (answers,), seconds = _run(build, 1, None, False)
        self._last = agents, views, answers
        return answers, seconds


def plan_in_process(
    periods: Sequence[Sequence[View]],
    horizon: Horizon,
    settings: Settings,
    progress: Listener | None = None,
    *,
    flows: bool = True,
) -> tuple[list[Packed[Answer]], float]:
    """The same for a plan, with the views and the answers of each period."""
    agent_type(settings.method)  # loading its module is no part of the time
    return _run(lambda: make_planners(periods, horizon, settings), len(periods), progress, flows)


def _run(
    build: Callable[[], list[Agent]], periods: int, progress: Listener | None, flows: bool
) -> tuple[list[Packed[Answer]], float]:
    was_collecting = gc.isenabled()
    gc.disable()  # agents and answers hold no cycles, so a collection would find nothing
    try:
        began = time.perf_counter()
        agents = build()
        router.run(agents, _Ticker(agents, progress) if progress else None)
        answers = [answers_of(agents, flows, period) for period in range(periods)]
        return answers, time.perf_counter() - began
    finally:
        if was_collecting:
            gc.enable()


class _Ticker:
    """Passes on the progress of an island that is still at work, a few times a second."""

    def __init__(self, agents: Sequence[Agent], listener: Listener) -> None:
        self._agents, self._listener = agents, listener
        self._root: Agent | None = None
        self._due = time.monotonic() + PROGRESS_SECONDS

    def __call__(self) -> None:
        if time.monotonic() < self._due:
            return
        if self._root is None or self._root.done:
            self._root = next((a for a in self._agents if a.progress() and not a.done), None)
        if self._root and (latest := self._root.progress()):
            self._listener(latest)
        self._due = time.monotonic() + PROGRESS_SECONDS
