"""The compiled agents. Nothing here does I/O, reads a clock or imports numpy."""

from importlib import import_module

from edgeopf._core.agent import Agent
from edgeopf.view import Answer, Method, Settings, View


def agent_type(method: Method) -> type[Agent]:
    """Return the method's agent class. It loads on first use, which keeps a node small."""
    module = import_module(f"{__name__}.{method}.agent")
    found: type[Agent] = getattr(module, f"{method.title()}Agent")
    return found


def make_agent(view: View, settings: Settings, start: Answer | None = None) -> Agent:
    """Build the agent of one bus for one solve, from a flat start or from its earlier answer."""
    return agent_type(settings.method)(view, settings, start)
