"""The keys that only plans need: the horizon, and which generators are solar or have a battery."""

from collections.abc import Iterator
from math import isfinite
from typing import TYPE_CHECKING, Any, NamedTuple

from edgeopf.node.config.elements import Field, keys_of, read_field, read_generator, unit_keys
from edgeopf.node.equipment import LEAST_EFFICIENCY, Storage
from edgeopf.tables import Table
from edgeopf.toml_writer import table as toml_table
from edgeopf.view import MAX_PERIODS, Generator

if TYPE_CHECKING:
    from edgeopf.node.config.reader import NodeConfig

STEP_RANGE, KEEP_RANGE = (1.0, 1440.0), (1.0, 10_080.0)  # minutes
_BATTERY = (
    Field("capacity_mwh", "energy_max", "power", low=1e-9),
    Field("reserve_mwh", "energy_min", "power", 0.0, low=0.0),
    Field("final_mwh", "final_energy", "power", 0.0, low=0.0),
    Field("charge_efficiency", "charge_efficiency", "plain", 1.0, LEAST_EFFICIENCY, 1.0),
    Field("discharge_efficiency", "discharge_efficiency", "plain", 1.0, LEAST_EFFICIENCY, 1.0),
    Field("idle_loss_mw", "idle_loss", "power", 0.0, low=0.0),
)


class Planning(NamedTuple):
    """How far ahead a node plans. In `[control]`, each key starts with `plan_`."""

    periods: int
    step_minutes: float = 15.0
    keep_minutes: float = 120.0  # after a plan's first period, for which it may still be followed

    @property
    def step(self) -> float:
        """In seconds."""
        return 60 * self.step_minutes

    def by_key(self) -> dict[str, Any]:
        return {f"plan_{key}": value for key, value in self._asdict().items()}


def read_planning(control: Table) -> Planning | None:
    usual = Planning(0)
    if not [key for key in usual.by_key() if key in control]:
        return None
    return Planning(
        control.integer("plan_periods", None, 2, MAX_PERIODS),
        control.number("plan_step_minutes", usual.step_minutes, *STEP_RANGE),
        control.number("plan_keep_minutes", usual.keep_minutes, *KEEP_RANGE),
    )


class Roles:
    """Reads generators, and gathers what they are to a plan."""

    def __init__(self, base_mva: float) -> None:
        self._base_mva = base_mva
        self.batteries: dict[int, Storage] = {}
        self.solar: set[int] = set()

    def read_generator(self, table: Table) -> Generator:
        is_solar, has_battery = table.flag("solar", False), "battery" in table
        unit = read_generator(table, self._base_mva)
        if (is_solar or has_battery) and not isfinite(unit.p_max - unit.p_min):
            table.fault("a battery or a solar generator needs finite limits on P")
        elif is_solar and has_battery:
            table.fault("it is solar or has a battery, not both: give each its own row")
        elif is_solar:
            self.solar.add(unit.row)
        elif has_battery:
            inner = Table(table.raw("battery"), f"{table.where} battery", table.problems)
            self.batteries[unit.row] = self._read_battery(inner)
        return unit

    def _read_battery(self, table: Table) -> Storage:
        before = len(table.problems)
        own = Storage(**{f.attribute: read_field(table, f, self._base_mva) for f in _BATTERY})
        if len(table.problems) == before and max(own.energy_min, own.final_energy) > own.energy_max:
            table.fault("neither reserve_mwh nor final_mwh may be above capacity_mwh")
        table.finish()
        return own


def generator_tables(config: "NodeConfig", unit: Generator, head: dict[str, Any]) -> Iterator[str]:
    """`head` has the keys that come before the limits."""
    keys = head | {"solar": unit.row in config.solar or None} | unit_keys(unit, config.base_mva)
    yield toml_table("[[bus.generator]]", keys)
    if battery := config.batteries.get(unit.row):
        yield toml_table("[bus.generator.battery]", keys_of(battery, _BATTERY, config.base_mva))
