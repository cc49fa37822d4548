"""An unbalanced feeder as its source states it, in volts, amperes, siemens and volt-amperes."""

from collections.abc import Iterable
from dataclasses import dataclass
from math import inf
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from edgeopf.grid.store import Store
from edgeopf.text import printable, some_of
from edgeopf.view import GROUND, Cost, Piece

Phasors = NDArray[np.complex128]
Leg = tuple[int, int]  # two indices into `Feeder.nodes`; the second may be GROUND


class FeederBus(NamedTuple):
    id: int
    name: str
    base_volts: float  # from phase to ground
    position: tuple[float, float] | None = None
    band: tuple[float, float] | None = None  # in p.u., if the source gives the bus one


class Node(NamedTuple):
    """One conductor at one bus."""

    bus: int  # an index into `Feeder.buses`
    number: int  # 1, 2 and 3 are the phases


class TapChanger(NamedTuple):
    """The winding of a transformer whose ratio moves in steps."""

    bus: int  # an index into `Feeder.buses`
    tap: float
    step_size: float
    tap_min: float
    tap_max: float


class Element(NamedTuple):
    """A linear element: the currents into it at `nodes` are `admittance` times their voltages."""

    name: str
    kind: Literal["line", "transformer", "other"]
    nodes: tuple[int, ...]  # each once, in the order of its terminals, and without the ground
    admittance: Phasors
    ratings: tuple[float, ...]  # of each of those currents; infinite if it has none
    max_loading: float = inf  # percent of the ratings, if the source sets a limit
    when_closed: Phasors | None = None  # the admittance that an open branch would have
    tap_changer: TapChanger | None = None
    steps: tuple[Phasors, ...] = ()  # what each step of a capacitor adds
    step: int = 0  # how many of them, from the first, are part of `admittance`


class Demand(NamedTuple):
    """A load, or a unit with a fixed output. Each leg draws `power` times its voltage law."""

    name: str
    legs: tuple[Leg, ...]
    power: complex
    rated_volts: float
    law: tuple[Piece, ...] = ()
    least_volts: float = 0.0  # the law holds only above this
    generates: bool = False
    follows_load: bool = True  # whether a profile's load scales it


class Inverter(NamedTuple):
    """A unit to dispatch. Its legs share its output equally."""

    name: str
    legs: tuple[Leg, ...]
    p_min: float
    p_max: float
    q_min: float
    q_max: float
    s_max: float
    available: float  # what it gives when it is not curtailed; infinite if that has no meaning
    costs: tuple[Cost, Cost] = (Cost(), Cost())  # per hour, of its MW and its MVAr
    window: tuple[float, float] = (0.0, inf)  # the leg voltages at which it holds its set-point
    nameplate: float = 0.0  # the power of which its file states a limit as a share
    cut_out: float = 0.0  # the share of the file's sun below which it is off
    has_vars_when_off: bool = True


class Supply(NamedTuple):
    """Fixed voltages behind an impedance: the currents into `nodes` are Y (E - V)."""

    name: str
    nodes: tuple[int, ...]
    volts: Phasors
    admittance: Phasors
    price: float = 1.0  # per MWh
    limits: tuple[float, ...] = (-inf, inf, -inf, inf)  # of P and Q; only the check sees them


@dataclass(frozen=True, eq=False, repr=False)
class Feeder:
    """An unbalanced feeder, conductor by conductor. `load` makes one, and `solve` takes it."""

    name: str
    buses: tuple[FeederBus, ...]
    nodes: tuple[Node, ...]
    elements: tuple[Element, ...]
    demands: tuple[Demand, ...]
    inverters: tuple[Inverter, ...]
    supplies: tuple[Supply, ...]
    # Rough voltages of the nodes. They tell which phases are live and in what order they turn,
    # and no agent sees them.
    volts: Phasors
    held: tuple[str, ...] = ()  # OpenDSS statements that fix its controls where they settled
    source: str = ""
    files: tuple[str, ...] = ()  # all that an OpenDSS script read; none for any other source
    notices: tuple[str, ...] = ()
    stores: tuple[Store, ...] = ()  # for plans alone; each is also a demand or an inverter

    def __repr__(self) -> str:
        counts = (
            f"{len(self.buses)} buses, {len(self.nodes)} nodes, {len(self.inverters)} inverters"
        )
        return f"<Feeder {self.name!r}: {counts}>"

    def across(self, leg: Leg) -> complex:
        """The rough voltage across a leg."""
        return complex(self.volts[leg[0]] - (0 if leg[1] == GROUND else self.volts[leg[1]]))


def fixed_notices(demands: Iterable[Demand]) -> list[str]:
    fixed = some_of(demand.name for demand in demands if demand.generates)
    return [printable(f"fixed at the file's output, and not dispatched: {fixed}")] if fixed else []


def merged(nodes: list[int], admittance: Phasors) -> tuple[tuple[int, ...], Phasors]:
    """Add up the rows and columns of conductors that share a node, and drop the grounded ones."""
    distinct = [node for node in dict.fromkeys(nodes) if node != GROUND]
    if len(distinct) == len(nodes):
        return tuple(nodes), admittance
    incidence = np.equal.outer(distinct, nodes).astype(float)
    return tuple(distinct), incidence @ admittance @ incidence.T
