"""A plan's outcome as the JSON of docs/protocol.md."""

import logging
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from edgeopf.codec import dumps
from edgeopf.node.config.reader import NodeConfig
from edgeopf.node.planning.clock import written
from edgeopf.node.telemetry.results import with_names

if TYPE_CHECKING:
    from edgeopf.node.planning.battery import Course
    from edgeopf.node.planning.run import PlanOutcome

FORMAT = 1

log = logging.getLogger(__name__)


class PlanTopic:
    """It logs a plan as it would a round: only if it differs from the one before."""

    def __init__(self) -> None:
        self._last: tuple[str, list[str]] | None = None

    def payload(self, config: NodeConfig, boot: str, outcome: "PlanOutcome") -> str:
        invitation, status = outcome.invitation, outcome.status
        reasons = [with_names(config, text) for text in outcome.reasons]
        level = logging.INFO if status == "optimal" else logging.WARNING
        log.log(
            logging.DEBUG if (status, reasons) == self._last else level,
            "plan of %d periods from %s: %s after %d iterations in %.1f s%s",
            *(invitation.periods, written(invitation.start), status),
            *(outcome.iterations, outcome.seconds, "".join(f"; {own}" for own in reasons)),
        )
        self._last = status, reasons
        courses = sorted(outcome.courses.items())
        return dumps(
            {
                "format": FORMAT,
                "node": config.name,
                "boot": boot,
                "plan": invitation.number,
                "status": status,
                "reasons": reasons,
                "start": written(invitation.start),
                "step_minutes": invitation.step / 60,
                "periods": invitation.periods,
                "iterations": outcome.iterations,
                "solve_seconds": outcome.seconds,
                "batteries": [_battery(row, own, config.base_mva) for row, own in courses],
            }
        )


def _battery(row: int, course: "Course", base_mva: float) -> dict[str, Any]:
    def scaled(values: Iterable[float], factor: float) -> list[float]:
        return [float(f"{value * factor:.6g}") for value in values]

    return {
        "row": row,
        "until": written(course.until),
        "p_mw": scaled(course.powers, base_mva),
        "energy_mwh": scaled(course.energies, base_mva),
        "price": scaled(course.prices, 1 / base_mva) or None,
    }
