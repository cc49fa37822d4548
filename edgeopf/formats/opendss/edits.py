"""A result's set-points as OpenDSS statements, to be run after the feeder's own file."""

from edgeopf.errors import InputError
from edgeopf.formats.opendss.syntax import spelled
from edgeopf.grid.feeder import Feeder
from edgeopf.grid.feeder_problem import unit_names
from edgeopf.result import Result
from edgeopf.text import printable


def render(result: Result, feeder: Feeder) -> tuple[str, list[str]]:
    """Return the script, and notices about it."""
    outputs = {out.name: (out.pg_mw, out.qg_mvar) for out in result.generators}
    count = len(outputs) + len(result.out_of_service.generators)
    names = unit_names(feeder)
    if not (result.has_phases and outputs.keys() <= set(names) and count == len(names)):
        raise InputError(f"{feeder.source}: the result is not one of this feeder")
    lines = [
        printable(
            f"! Set-points for {feeder.name}: {result.status}, by edgeopf's {result.method}."
        ),
        "! Redirect to the feeder, then to this file, and solve.",
        "Set ControlMode=Off",
        *feeder.held,
    ]
    for unit in feeder.inverters:
        mw, mvar = outputs.get(unit.name, (0.0, 0.0))  # it may be cut off
        share = 1e8 * max(mw, 0.0) / unit.nameplate if unit.nameplate else 0.0
        lines.append(f"Edit {spelled(unit.name)} %Pmpp={share!r} kvar={1e3 * mvar!r}")
    notices = []
    if result.status != "optimal":
        notices.append(f"the result is {result.status}: its set-points are for study alone")
    return "\n".join([*lines, ""]), notices
