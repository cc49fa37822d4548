"""The [batteries] table, and the batteries of the demo feeder."""

from dataclasses import replace
from math import ceil

import numpy as np

from edgeopf.grid import Case
from edgeopf.node.config.roles import STEP_RANGE, Planning
from edgeopf.tables import Table
from edgeopf.view import MAX_PERIODS
from firmware_sim.scenario.model import MAX_PERIODS_PER_STEP, BatterySettings, TimeSettings

MAX_ERROR_PERCENT = 100
_DEMO = (  # as `mpc.storage`: 3 MWh and 0.75 MW, and two of half that
    (22, 0, 0, 0.9, 3.0, 0.75, 0.75, 0.95, 0.95, 0.8, -0.25, 0.25, 0, 0, 0.002, 0, 1),
    (12, 0, 0, 0.5, 1.5, 0.4, 0.4, 0.94, 0.93, 0.45, -0.15, 0.15, 0, 0, 0.001, 0, 1),
    (26, 0, 0, 0.7, 1.5, 0.35, 0.4, 0.92, 0.92, 0.4, -0.1, 0.1, 0, 0, 0, 0, 1),
)


def with_demo_batteries(demo: Case) -> Case:
    return replace(demo, other_fields={**demo.other_fields, "storage": np.array(_DEMO, float)})


def read_batteries(table: Table, schedule: TimeSettings) -> BatterySettings:
    """A plan's periods are the bench's steps."""
    minutes, (shortest, longest) = schedule.step / 60, STEP_RANGE
    periods = max(ceil(table.number("horizon_hours", 24.0, 0.01, 10_000) * 60 / minutes), 2)
    settings = BatterySettings(
        Planning(periods, minutes),
        table.number("forecast_error_percent", 0.0, 0, MAX_ERROR_PERCENT),
        table.number("price_error_percent", 0.0, 0, MAX_ERROR_PERCENT),
    )
    table.finish()
    if not shortest <= minutes <= longest:
        table.fault(f"plans need a step_minutes of {shortest:g} to {longest:g}")
    elif periods > MAX_PERIODS:
        table.fault(
            f"horizon_hours makes {periods:,} steps, and a plan has {MAX_PERIODS:,} at most"
        )
    most = schedule.step / (MAX_PERIODS_PER_STEP + 1)
    if not schedule.real and schedule.settle > most:  # or a step would outlast its plan's period
        table.fault(f"with batteries, settle_seconds may be at most {most:g} at this step")
    return settings
