"""All that one agent is given, and all that it gives back.

Powers, voltages and impedances are per unit, angles are radians and costs are per hour.
An absent limit is infinite. Devices import this module, so it uses the standard library alone.
"""

from collections import defaultdict
from collections.abc import Iterable
from math import inf
from typing import Literal, NamedTuple

Method = Literal["newton", "admm", "paper"]
Form = Literal["rect", "polar"]
Status = Literal["optimal", "infeasible", "not_converged"]

MAX_COEFFICIENTS, MAX_POINTS = 16, 1000  # of a cost

MAX_PERIODS = 1000  # of a plan
MAX_TIES = 200  # batteries and ramp limits of one island's plan

Terminal = tuple[int, int]  # two indices into a bus's `Phases.nodes`; the second may be GROUND
GROUND = -1
BALANCED: Terminal = 0, GROUND  # the one terminal of a bus without phases
MAX_CONDUCTORS = 64  # at one bus


class Cost(NamedTuple):
    """A polynomial, or a convex piecewise-linear curve whose end segments run on for ever."""

    coefficients: tuple[float, ...] = ()  # lowest power first
    points: tuple[tuple[float, float], ...] = ()  # (power, cost), rising in power; or none


class Admittance(NamedTuple):
    """A square complex matrix, row after row."""

    g: tuple[float, ...] = ()
    b: tuple[float, ...] = ()


class Source(NamedTuple):
    """Fixed voltages behind an impedance: the currents into `conductors` are Y (E - V)."""

    conductors: tuple[int, ...]
    vm: tuple[float, ...]
    va: tuple[float, ...]
    admittance: Admittance


class Generator(NamedTuple):
    """A generator in service, or a dispatchable load."""

    row: int
    p_min: float
    p_max: float
    q_min: float
    q_max: float
    cost_p: Cost = Cost()
    cost_q: Cost = Cost()
    q_per_p: float | None = None  # a fixed power factor: Q = q_per_p P
    s_max: float = inf  # the apparent-power circle: P^2 + Q^2 <= s_max^2
    capability: tuple[tuple[float, float, float], ...] = ()  # a P + b Q <= c, with a^2 + b^2 = 1
    # At a bus with phases, a generator has one of these two.
    terminals: tuple[Terminal, ...] = ()  # each gives an equal share of its output
    source: Source | None = None  # then its limits are infinite, and its cost is linear in P


class Coupling(NamedTuple):
    """A line by phase: the currents into it are Y V, over the from and then the to conductors."""

    from_conductors: tuple[int, ...]
    to_conductors: tuple[int, ...]
    admittance: Admittance
    ratings: tuple[float, ...] = ()  # of each of those currents; or none


class Line(NamedTuple):
    """A branch in service: a pi section behind an ideal transformer at its from end.

    Both ends hold the same record. The two ends are different buses.
    """

    row: int
    from_bus: int
    to_bus: int
    r: float
    x: float
    g_from: float = 0.0  # the pi section's two shunts
    b_from: float = 0.0
    g_to: float = 0.0
    b_to: float = 0.0
    tap: float = 1.0
    shift: float = 0.0
    rating: float = inf  # at both ends
    rates_current: bool = False  # the rating limits |I| and not |S|
    angle_min: float = -inf  # of the from end's angle less the to end's
    angle_max: float = inf
    coupling: Coupling | None = None  # then r and x only summarise it, and the rest are unused

    def far_end(self, bus: int) -> int:
        return self.to_bus if bus == self.from_bus else self.from_bus


def lines_by_bus(lines: Iterable[Line]) -> defaultdict[int, tuple[Line, ...]]:
    """The lines that end at each bus, in the order given."""
    ends: defaultdict[int, tuple[Line, ...]] = defaultdict(tuple)
    for line in lines:
        ends[line.from_bus] += (line,)
        ends[line.to_bus] += (line,)
    return ends


class Piece(NamedTuple):
    """A stretch of a load's voltage law. With u its voltage over the rated one, and for each term
    (a, b, n), a load draws a u^n times its P and b u^n times its Q."""

    up_to: float  # the highest u of this stretch
    terms: tuple[tuple[float, float, float], ...]


def law_at(law: tuple[Piece, ...], ratio: float) -> tuple[float, float]:
    """The shares of its P and its Q that a leg draws at `ratio` times its rated voltage."""
    for up_to, terms in law:
        if ratio <= up_to:
            return sum(a * ratio**n for a, _, n in terms), sum(b * ratio**n for _, b, n in terms)
    return 1.0, 1.0


class Load(NamedTuple):
    """A load between two conductors, or one leg of a load with several."""

    terminal: Terminal
    p: float
    q: float
    rated_voltage: float = 1.0
    law: tuple[Piece, ...] = ()  # by rising voltage, the last without end; none: constant power


class Band(NamedTuple):
    """Limits on the voltage across a terminal, divided by `base`."""

    terminal: Terminal
    v_min: float
    v_max: float
    base: float = 1.0


class Phases(NamedTuple):
    """A bus of an unbalanced grid, conductor by conductor.

    Voltages are per unit of the bus's phase-to-ground base, and a conductor carries V conj(I).
    """

    nodes: tuple[int, ...]  # each conductor's number in the file; 0 for one inside an element
    shunt: Admittance = Admittance()  # over all conductors; or none
    loads: tuple[Load, ...] = ()
    bands: tuple[Band, ...] = ()
    sequence: tuple[int, ...] = ()  # three conductors in positive sequence, or none
    unbalance_max: float = inf  # of their negative- over their positive-sequence voltage


class View(NamedTuple):
    """One bus: all that its agent knows before the first message."""

    id: int  # from 0 to 2**53
    p_load: float
    q_load: float
    g_shunt: float
    b_shunt: float
    v_min: float
    v_max: float
    reference_angle: float | None = None  # in an island with several, the lowest id counts
    generators: tuple[Generator, ...] = ()
    lines: tuple[Line, ...] = ()
    phases: Phases | None = None  # then the loads and the band above only summarise it


class Battery(NamedTuple):
    """The store behind a generator, whose P is what the battery gives to the grid.

    That generator is in every period's view, with finite limits. Energies are in p.u. times hours.
    The store supplies P + `idle_loss`: divided by the discharge efficiency if that is positive,
    and otherwise times the charge efficiency.
    """

    bus: int
    row: int  # of the generator
    energy: float  # at the start
    energy_min: float
    energy_max: float
    final_energy: float  # the least at the end
    charge_efficiency: float = 1.0
    discharge_efficiency: float = 1.0
    idle_loss: float = 0.0


class Ramp(NamedTuple):
    """How far a generator's P may rise and fall, per hour between the starts of two periods."""

    bus: int
    row: int
    up: float
    down: float


class Horizon(NamedTuple):
    """What joins the periods of a plan. An agent is given the hours, and its own bus's devices.

    Each period has a View of its own, which may differ from the first in all but its lines,
    conductors and generators' rows. A generator has a battery or a ramp limit, not both.
    """

    hours: tuple[float, ...]  # the length of each period; all agents must be given the same
    batteries: tuple[Battery, ...] = ()
    ramps: tuple[Ramp, ...] = ()


class Settings(NamedTuple):
    """How to solve. All agents of an island must be given the same."""

    method: Method = "newton"
    form: Form = "rect"  # `paper` alone
    penalty: float | None = None  # `paper` alone
    max_iterations: int | None = None  # None: the method's own limit


class Output(NamedTuple):
    """A generator's set-point."""

    row: int
    p: float
    q: float


class Flow(NamedTuple):
    """One line as a bus sees it: the power that leaves the bus, and the far end's voltage."""

    row: int
    p: float
    q: float
    far_vm: float
    far_va: float
    far_phases: tuple[tuple[float, float], ...] = ()  # vm and va of the coupling's far conductors


class Conductor(NamedTuple):
    """One conductor's voltage to ground, and the prices of a load between the two."""

    vm: float
    va: float
    price_p: float
    price_q: float


class Violation(NamedTuple):
    """A limit that was not met, or a place where a method had not settled.

    `element` is a bus id for the kinds voltage_min, voltage_max, unbalance, p_shortage, p_surplus,
    q_shortage, q_surplus and bus_residual; a generator's row for p_min, p_max, q_min, q_max,
    s_max and capability, and in a plan for energy_min, energy_max (at the period's end), ramp_up
    and ramp_down (from the period before); a line's row for rating, angle_min, angle_max and
    line_residual. `amount` is positive.
    """

    kind: str
    element: int
    amount: float
    nodes: tuple[int, ...] = ()  # at a bus with phases: the numbers of the conductors concerned


class Progress(NamedTuple):
    """How far an island had come at one iteration. The residuals are the method's own."""

    iteration: int
    primal: float
    dual: float
    cost: float


class Answer(NamedTuple):
    """One bus's share of a solution; also the start of a later solve. Every number is finite."""

    id: int
    status: Status  # what the island's agents agreed on, before any outside check
    vm: float
    va: float
    price_p: float  # the cost of one more unit of load
    price_q: float
    outputs: tuple[Output, ...] = ()  # in the order of the view's generators
    flows: tuple[Flow, ...] = ()  # in the order of the view's lines
    violations: tuple[Violation, ...] = ()
    iterations: int = 0
    messages: int = 0  # sent by this bus
    bytes: int = 0
    hops: int = 0  # the longest chain of messages that led to this answer
    root: int = 0  # the root of the island's tree, which names the island
    island_buses: int = 1
    history: tuple[Progress, ...] = ()  # at the root alone
    notes: tuple[str, ...] = ()  # remarks for the user, such as why a solve was given up
    method: str = ""
    memory: tuple[float, ...] = ()  # speeds up a warm start of `method`; ignored if it does not fit
    island_demand: float = 0.0  # the least real power that the island's loads and shunts draw
    conductors: tuple[Conductor, ...] = ()  # at a bus with phases; the first is repeated above
