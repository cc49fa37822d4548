"""A battery as its source states it."""

from math import inf
from typing import NamedTuple


class Store(NamedTuple):
    """In MW, MVAr and MWh, with generation positive. A plan checks it, and a solve ignores it."""

    row: int  # in its source's table of batteries, from 1
    name: str
    energy: float
    energy_min: float
    energy_max: float
    p_min: float
    p_max: float
    q_min: float
    q_max: float
    s_max: float = inf
    charge_efficiency: float = 1.0
    discharge_efficiency: float = 1.0
    idle_loss: float = 0.0
    place: str = ""  # its file and line
    remarks: tuple[str, ...] = ()  # what the model lacks, each to be followed by names
    refusal: str = ""  # why no plan can have it
    is_fixed: bool = False  # its source forbids dispatching it

    # Where it is. In a balanced case: its bus, and its row of `gen` from 1, if it has one.
    bus: float = 0.0
    generator: int = 0
    # In a feeder, as for an Inverter. Without legs, it is the inverter of its name.
    legs: tuple[tuple[int, int], ...] = ()
    window: tuple[float, float] = (0.0, inf)
