"""Small random grids of the kinds that have tripped solvers. `random_case(seed)` is one of them.

A grid is drawn in per unit of its own size, and then stated on another base, as real files are.
"""

from dataclasses import dataclass, field
from random import Random

import numpy as np

from edgeopf.grid import Case
from edgeopf.grid.columns import POLYNOMIAL, Branch, Bus, BusType, Gen

# The seeds take these in turn. Each feature also turns up in the other seeds' grids.
FEATURES = (
    *("laterals", "negative_price", "zero_price", "feed_in_tariff"),
    *("ratings", "couplers", "circles", "curves", "meshed"),
)
SIDE_FEATURE_CHANCE = 0.2


def features(seed: int) -> list[str]:
    """What the seed's grid has, its main feature first."""
    rng, main = Random(f"features {seed}"), FEATURES[seed % len(FEATURES)]
    others = [name for name in FEATURES if rng.random() < SIDE_FEATURE_CHANCE and name != main]
    if main == "laterals" and "feed_in_tariff" not in others and rng.random() < 0.5:
        others.append("feed_in_tariff")  # curtailing paid plants is what makes a saddle
    return [main, *others]


@dataclass
class _Plant:
    p_max: float
    q_max: float
    cost: tuple[float, float]  # per hour for each p.u. squared, and for each p.u.
    p_min: float = 0.0
    s_max: float = 0.0
    curve: tuple[float, ...] = (0.0,) * 6  # PC1 to QC2MAX


@dataclass
class _Bus:
    """A bus, and the line that feeds it."""

    parent: int
    impedance: complex
    load: complex = 0
    plant: _Plant | None = None
    rating: float = 0.0


@dataclass
class _Draft:
    rng: Random
    has: list[str]
    buses: list[_Bus] = field(default_factory=list)
    ties: list[tuple[int, int, complex]] = field(default_factory=list)

    def draw(self) -> None:
        rng = self.rng
        self.buses.append(_Bus(-1, 0, plant=self._substation()))
        self.buses.append(_Bus(0, complex(rng.uniform(0.002, 0.015), rng.uniform(0.01, 0.05))))
        if "laterals" in self.has:
            self._add_identical_laterals()
        else:
            count = rng.randint(2, 9)
            for k in range(count):
                parent = rng.randrange(max(1, len(self.buses) - 3), len(self.buses))
                self.buses.append(self._bus(parent, 1 / count, k == count - 1))
        if "couplers" in self.has:
            self._add_couplers()
        if "ratings" in self.has or ("laterals" in self.has and rng.random() < 0.6):
            chosen = [1] if "laterals" in self.has else self._some_lines()
            for index in chosen:
                self._rate(index)
        if "meshed" in self.has:
            for _ in range(rng.randint(1, 3)):
                self.ties.append((*rng.sample(range(1, len(self.buses)), 2), self._impedance()))

    def _substation(self) -> _Plant:
        rng = self.rng
        costs = [(0.0, rng.uniform(20, 80))]
        if "negative_price" in self.has:
            costs = [(0.0, -rng.uniform(5, 60))]
        elif "zero_price" in self.has:  # free energy, or a penalty on any exchange
            costs = [(0.0, 0.0), (rng.uniform(1, 50), 0.0)]
        return _Plant(10, 10, rng.choice(costs), p_min=-10)

    def _impedance(self) -> complex:
        return self.rng.uniform(0.005, 0.04) * complex(1, self.rng.uniform(0.3, 2))

    def _bus(self, parent: int, share: float, needs_plant: bool) -> _Bus:
        rng = self.rng
        load = share * rng.uniform(0, 0.8) * complex(1, rng.uniform(0, 0.5))
        plant = self._plant(share) if needs_plant or rng.random() < 0.5 else None
        return _Bus(parent, self._impedance(), load, plant)

    def _plant(self, share: float) -> _Plant:
        rng = self.rng
        p_max = share * rng.uniform(1, 4)
        if "feed_in_tariff" in self.has:
            cost = (0.0, -rng.choice([80, rng.uniform(10, 120)]))
        elif "zero_price" in self.has or rng.random() < 0.5:
            cost = (0.0, 0.0)
        else:
            cost = (rng.choice([0, rng.uniform(1, 20) / p_max]), rng.uniform(0, 60))
        shaped = "circles" in self.has or "curves" in self.has
        q_max = p_max * (rng.uniform(0.3, 1) if shaped or rng.random() < 0.7 else 0)
        plant = _Plant(p_max, q_max, cost)
        if "circles" in self.has:
            plant.s_max = p_max * rng.choice([1, rng.uniform(0.7, 1.1)])
        if "curves" in self.has:
            low, high = (q_max * rng.uniform(0, 0.6) for _ in range(2))
            plant.curve = (rng.choice([0, 0.5]) * p_max, p_max, -q_max, q_max, -low, high)
        return plant

    def _add_identical_laterals(self) -> None:
        count, length = self.rng.randint(2, 4), self.rng.randint(1, 3)
        lateral = [self._bus(0, 1 / (count * length), k == length - 1) for k in range(length)]
        for _ in range(count):
            for k, bus in enumerate(lateral):
                parent = len(self.buses) - 1 if k else 1
                self.buses.append(_Bus(parent, bus.impedance, bus.load, bus.plant))

    def _some_lines(self) -> list[int]:
        return self.rng.sample(range(1, len(self.buses)), self.rng.randint(1, 2))

    def _add_couplers(self) -> None:
        """Put a rated breaker of 1e-8 to 1e-5 p.u. at the head of some lines."""
        for index in self._some_lines():
            impedance = 10 ** self.rng.uniform(-8, -5) * self.rng.choice([1, 1j, 0.6 + 0.8j])
            self.buses.append(_Bus(self.buses[index].parent, impedance))
            self.buses[index].parent = len(self.buses) - 1
            self._rate(len(self.buses) - 1)

    def _rate(self, index: int) -> None:
        """Rate a line near the load behind it, or below what the plants there can export."""
        behind = [index]
        for member in behind:
            behind += [k for k, bus in enumerate(self.buses) if bus.parent == member]
        load = abs(sum(self.buses[k].load for k in behind))
        export = sum(plant.p_max for k in behind if (plant := self.buses[k].plant)) - load
        least = load * (self.rng.uniform(0.7, 1.2) if export > 0 else 1.2)
        self.buses[index].rating = max(least, export * self.rng.uniform(0.3, 0.9), 0.02)


def random_case(seed: int) -> Case:
    """The same case for the same seed, on any machine. Most can be met, but not all."""
    rng = Random(seed)
    draft = _Draft(rng, features(seed))
    draft.draw()
    size = rng.choice([0.16, 0.63, 2.0, 10.0])  # MVA
    base = rng.choice([1.0, 10.0] if size < 1 else [1.0, 10.0, 100.0])
    band, source = rng.choice([0.05, 0.1]), rng.choice([1.0, 1.02, 1.03])

    bus = np.zeros((len(draft.buses), Bus.VMIN + 1))
    for k, (row, drawn) in enumerate(zip(bus, draft.buses, strict=True)):
        row[: Bus.GS] = k + 1, BusType.PQ, size * drawn.load.real, size * drawn.load.imag
        row[Bus.BUS_AREA :] = 1, 1, 0, 20, 1, 1 + band, 1 - band
    bus[0, [Bus.BUS_TYPE, Bus.VMAX, Bus.VMIN]] = BusType.REF, source, source

    plants = [(k, drawn.plant) for k, drawn in enumerate(draft.buses) if drawn.plant]
    gen = np.zeros((len(plants), Gen.APF + 1))
    for row, (k, plant) in zip(gen, plants, strict=True):
        row[[Gen.GEN_BUS, Gen.VG, Gen.MBASE, Gen.GEN_STATUS]] = k + 1, 1, base, 1
        limits = plant.p_min, plant.p_max, -plant.q_max, plant.q_max
        row[[Gen.PMIN, Gen.PMAX, Gen.QMIN, Gen.QMAX]] = np.multiply(size, limits)
        row[Gen.PC1 : Gen.QC2MAX + 1] = np.multiply(size, plant.curve)
    gencost = [(POLYNOMIAL, 0, 0, 3, p.cost[0] / size, p.cost[1], 0) for _, p in plants]

    lines = [(b.parent, k, b.impedance, b.rating) for k, b in enumerate(draft.buses) if k]
    lines += [(*tie, 0) for tie in draft.ties]
    branch = np.zeros((len(lines), Branch.ANGMAX + 1))
    for row, (start, end, impedance, rating) in zip(branch, lines, strict=True):
        stated = impedance * base / size
        row[: Branch.RATE_B] = start + 1, end + 1, stated.real, stated.imag, 0, size * rating
        row[Branch.BR_STATUS] = 1
    ratings = np.array([size * plant.s_max for _, plant in plants])
    return Case(f"seed {seed}", base, bus, gen, branch, np.array(gencost), gen_s_max=ratings)
