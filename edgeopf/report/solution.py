"""The HTML report of one solve."""

import numpy as np

from edgeopf.grid import Grid
from edgeopf.report import text
from edgeopf.report.page import banner, key_figures, page, section, side_by_side
from edgeopf.report.phases import PhaseReport
from edgeopf.report.sections import Report
from edgeopf.result.records import Result


def solution_page(result: Result, grid: Grid) -> str:
    """The page for a result of this grid."""
    with np.errstate(all="ignore"):  # a diverged iterate may overflow a colour scale
        report = (PhaseReport if result.has_phases else Report)(result, grid)
        verdict = text.warning(result) or "A local optimum that passed the AC check."
        return page(
            text.headline(result),
            banner(verdict, good=result.status == "optimal"),
            key_figures(text.facts(result)),
            *report.remarks(),
            report.maps(),
            side_by_side(report.voltage_profile(), report.convergence()),
            side_by_side(report.dispatch(), report.binding_table()),
            section("Tables", report.bus_table(), report.branch_table()),
        )
