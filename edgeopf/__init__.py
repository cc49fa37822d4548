"""AC optimal power flow with no control centre."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from edgeopf.errors import EdgeOpfError, InputError, TransportError
from edgeopf.extras import install_hint

if TYPE_CHECKING:
    from edgeopf.formats import load, write_result
    from edgeopf.formats.pandapower.results import to_pandapower
    from edgeopf.grid import Case, Feeder
    from edgeopf.plan.scheduler import schedule
    from edgeopf.repeated import Solver
    from edgeopf.result import Result
    from edgeopf.result.schedule import Schedule
    from edgeopf.solver import solve

__version__ = "0.2.0"

# The whole public interface in Python. Every other name may change between releases.
__all__ = [
    "Case",
    "EdgeOpfError",
    "Feeder",
    "InputError",
    "Result",
    "Schedule",
    "Solver",
    "TransportError",
    "load",
    "schedule",
    "solve",
    "to_pandapower",
    "write_result",
]

# These need numpy, which a device lacks, so they load on first use.
_HOMES = {
    "Case": "edgeopf.grid",
    "Feeder": "edgeopf.grid",
    "Result": "edgeopf.result",
    "Schedule": "edgeopf.result.schedule",
    "Solver": "edgeopf.repeated",
    "load": "edgeopf.formats",
    "schedule": "edgeopf.plan.scheduler",
    "solve": "edgeopf.solver",
    "to_pandapower": "edgeopf.formats.pandapower.results",
    "write_result": "edgeopf.formats",
}

if not TYPE_CHECKING:  # type checkers would take it to mean that any name exists

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        try:
            found = getattr(import_module(_HOMES[name]), name)
        except ModuleNotFoundError as error:
            if hint := install_hint(error):
                raise ModuleNotFoundError(f"edgeopf.{name}: {hint}", name=error.name) from None
            raise
        globals()[name] = found
        return found


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
