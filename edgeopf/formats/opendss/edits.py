"""A result's set-points as OpenDSS statements, to be run after the feeder's own file."""

from edgeopf.errors import InputError
from edgeopf.formats.opendss.syntax import spelled
from edgeopf.grid.feeder import Feeder
from edgeopf.result import Result
from edgeopf.text import printable


def render(result: Result, feeder: Feeder) -> tuple[str, list[str]]:
    """Return the script, and notices about it."""
    units = {unit.name: unit for unit in feeder.inverters}
    solved = [out for out in result.generators if out.available_mw is not None]
    if not result.has_phases or any(out.name not in units for out in solved):
        raise InputError(f"{feeder.source}: the result is not one of this feeder")
    lines = [
        printable(
            f"! Set-points for {feeder.name}: {result.status}, by edgeopf's {result.method}."
        ),
        "! Redirect to the feeder, then to this file, and solve.",
        "Set ControlMode=Off",
        *feeder.held,
    ]
    for out in solved:
        unit = units[out.name or ""]
        share = 1e8 * max(out.pg_mw, 0.0) / unit.nameplate if unit.nameplate else 0.0
        lines.append(f"Edit {spelled(unit.name)} %Pmpp={share!r} kvar={1e3 * out.qg_mvar!r}")
    notices = []
    if result.status != "optimal":
        notices.append(f"the result is {result.status}: its set-points are for study alone")
    return "\n".join([*lines, ""]), notices
