from collections.abc import Callable, Sequence

from edgeopf._core.agent import Agent

def run(agents: Sequence[Agent], tick: Callable[[], None] | None = None) -> None: ...
