from collections.abc import Callable, Sequence

from edgeopf._core.agent import Agent

def run(agents: Sequence[Agent], tick: Callable[[], None] | None = None) -> None:
    """Start the agents and carry their messages until none is left.

    `tick` is called, and signals are handled, after each slice of work (milliseconds, as a rule).
    """
