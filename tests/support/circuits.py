"""Seeded OpenDSS circuits, which between them have every connection that edgeopf models."""

import random
from typing import NamedTuple

SQRT3 = 3**0.5


class Bus(NamedTuple):
    name: str
    nodes: tuple[int, ...]
    kv: float  # between phases
    grounded: bool = True
    split: bool = False  # the two halves of a centre tap
    kva: float = 300.0  # of a typical load

    def at(self, *nodes):
        return ".".join(map(str, (self.name, *(nodes or self.nodes))))


class RandomCircuit:
    """Each of `PARTS` adds a bus to a tree; `parts` of them are drawn, or all once."""

    PARTS = (
        *("line", "lateral", "four_wire", "switch", "dead_end", "regulators", "open_delta"),
        *("wye_wye", "delta_wye", "wye_delta", "delta_delta", "open_wye", "centre_tap"),
        *("three_buses", "autotransformer", "reactor", "loop"),
    )

    def __init__(self, seed, parts=None, solar=False):
        self.random, self.count = random.Random(seed), 0
        uniform = self.random.uniform
        self.lines = [
            f"New Circuit.random bus1=head basekv=12.47 pu={uniform(1, 1.03)} "
            f"angle={uniform(-180, 180)} MVAsc3={(size := 10 ** uniform(2, 8))} MVAsc1={size}"
        ]
        self.buses = [Bus("head", (1, 2, 3), 12.47)]
        self.line()
        chosen = self.random.sample(self.PARTS, parts or len(self.PARTS))
        for part in chosen:
            getattr(self, part)()
        for bus in self.buses[1:]:
            self.equip(bus, solar)
        self.lines += [
            f"Set LoadMult={uniform(0.5, 1)}",
            "Set VoltageBases=[12.47 4.16 0.48 0.208]",
            "CalcVoltageBases",
        ]

    def write(self, path):
        path.write_text("\n".join(self.lines) + "\n")
        return path

    def new(self, kind, text):
        self.count += 1
        self.lines.append(f"New {kind}.e{self.count} {text}")
        return f"e{self.count}"

    def trunk(self):
        """A grounded three-phase bus at the source's voltage."""
        fit = [b for b in self.buses if b.kv == 12.47 and len(b.nodes) == 3 and b.grounded]
        return self.random.choice(fit)

    def child(self, parent, **changes):
        self.buses.append(parent._replace(name=f"b{len(self.buses)}", **changes))
        return self.buses[-1]

    def wire(self, start, end, count, km):
        uniform = self.random.uniform

        def matrix(own, mutual):
            rows = (
                " ".join(
                    f"{(own if i == j else mutual) * uniform(0.9, 1.1):.5f}" for j in range(i + 1)
                )
                for i in range(count)
            )
            return f"[{' | '.join(rows)}]"

        self.new(
            "Line",
            f"phases={count} bus1={start} bus2={end} length={km * uniform(0.3, 1)} "
            f"rmatrix={matrix(0.4, 0.08)} xmatrix={matrix(0.7, 0.3)} cmatrix={matrix(9, -2)}",
        )

    def line(self):
        parent, order = self.trunk(), self.random.sample((1, 2, 3), 3)
        self.wire(parent.at(*order), self.child(parent).at(*order), 3, 1.5)

    def lateral(self):
        parent = self.trunk()
        for count in (2, 1):
            nodes = tuple(self.random.sample(parent.nodes, count))
            child = self.child(parent, nodes=nodes, kva=100)
            self.wire(parent.at(*nodes), child.at(), count, 1)
            parent = child

    def four_wire(self):
        parent = self.trunk()
        end = self.child(parent, nodes=(1, 2, 3, 4))
        self.wire(parent.at(1, 2, 3, 0), end.at(), 4, 1)
        self.new("Reactor", f"phases=1 bus1={end.at(4)} R=8 X=1")

    def loop(self):
        ends = self.trunk(), self.trunk()
        middle = self.child(ends[0])
        for end in ends:
            self.wire(end.at(), middle.at(), 3, 2)

    def switch(self):
        parent = self.trunk()
        stiff = "switch=yes r1=1e-4 r0=1e-4 x1=0 x0=0 c1=0 c0=0"
        self.new("Line", f"bus1={parent.at()} bus2={self.child(parent).at()} {stiff}")

    def dead_end(self):
        name = self.new("Line", f"bus1={self.trunk().at()} bus2=dead switch=yes")
        self.new("Load", "bus1=dead kV=12.47 kW=10")
        self.lines.append(f"Open Line.{name} {self.random.choice((1, 2))}")

    def reactor(self):
        parent = self.trunk()
        self.new("Reactor", f"bus1={parent.at()} bus2={self.child(parent).at()} R=0.1 X=1")

    def transformer(self, phases, buses, conns, kvs, kva, kind="Transformer"):
        uniform, count = self.random.uniform, len(buses)
        return self.new(
            kind,
            f"phases={phases} windings={count} buses=[{' '.join(buses)}] conns=[{conns}] "
            f"kVs=[{' '.join(map(str, kvs))}] kVAs=[{f'{kva} ' * count}] %Rs=[{'0.5 ' * count}] "
            f"XSCArray=[{uniform(2, 4)} {'3 2' * (count - 2)}] %imag=0.4 %noloadloss=0.1 "
            f"LeadLag={self.random.choice(('lead', 'lag'))} wdg=2 tap={uniform(0.99, 1.02)}",
        )

    def bank(self, conns, grounded):
        parent, kv = self.trunk(), self.random.choice((4.16, 0.48))
        low = self.child(parent, kv=kv, grounded=grounded, kva=100)
        floating = conns == "wye delta" and self.random.random() < 0.5
        high = parent.at(1, 2, 3, 10 + self.count) if floating else parent.at()
        self.transformer(3, (high, low.at()), conns, (12.47, kv), 750)
        self.wire(low.at(), self.child(low).at(), 3, kv**2 / 30)

    def wye_wye(self):
        self.bank("wye wye", True)

    def delta_wye(self):
        self.bank("delta wye", True)

    def wye_delta(self):
        self.bank("wye delta", False)

    def delta_delta(self):
        self.bank("delta delta", False)

    def open_wye(self):
        parent = self.trunk()
        low = self.child(parent, kv=0.48, grounded=False, kva=40)
        for phase in (1, 2):
            ends = parent.at(phase, 0), low.at(phase, phase + 1)
            self.transformer(1, ends, "wye wye", (7.2, 0.48), 150)

    def centre_tap(self):
        parent = self.trunk()
        low = self.child(parent, nodes=(1, 2), kv=0.208, split=True, kva=5)
        ends = parent.at(self.random.choice((1, 2, 3)), 0), low.at(1, 0), low.at(0, 2)
        self.transformer(1, ends, "wye wye wye", (7.2, 0.12, 0.12), 50)
        self.wire(low.at(), self.child(low).at(), 2, 0.03)

    def three_buses(self):
        parent = self.trunk()
        middle = self.child(parent, kv=4.16, kva=150)
        low = self.child(parent, kv=0.48, grounded=False, kva=50)
        ends = parent.at(), middle.at(), low.at()
        self.transformer(3, ends, "wye wye delta", (12.47, 4.16, 0.48), 1000)

    def autotransformer(self):
        parent = self.trunk()
        ends = parent.name, self.child(parent, kv=4.16).name
        self.transformer(3, ends, "series wye", (12.47, 4.16), 2000, "AutoTrans")

    def regulator(self, start, end, kv):
        stiff = "kVAs=[5000 5000] XHL=0.001 %LoadLoss=0.00001"
        name = self.new("Transformer", f"phases=1 buses=[{start} {end}] kVs=[{kv} {kv}] {stiff}")
        target = self.random.uniform(119, 123)
        self.new("RegControl", f"transformer={name} winding=2 vreg={target} ptratio={kv / 0.12}")

    def regulators(self):
        parent = self.trunk()
        end = self.child(parent)
        for phase in (1, 2, 3):
            self.regulator(parent.at(phase), end.at(phase), 7.2)

    def open_delta(self):
        parent = self.trunk()
        end = self.child(parent, grounded=False)
        for phase in (1, 3):
            self.regulator(parent.at(phase, 2), end.at(phase, 2), 12.47)
        self.new("Line", f"phases=1 bus1={parent.at(2)} bus2={end.at(2)} r1=1e-3 x1=0 c1=0")

    def connection(self, bus):
        """One of the ways in which a load or a unit can hang on a bus."""
        phases, neutral = [n for n in bus.nodes if n <= 3], 4 if 4 in bus.nodes else 0
        self.random.shuffle(phases)
        ways = []
        if bus.grounded:
            ways.append(f"phases=1 bus1={bus.at(phases[0], neutral)} kV={bus.kv / SQRT3}")
            if len(phases) > 1:
                ways.append(f"phases={len(phases)} bus1={bus.at(*phases, neutral)} kV={bus.kv}")
        if len(phases) > 1:
            kv = 0.24 if bus.split else bus.kv
            ways.append(f"phases=1 bus1={bus.at(*phases[:2])} conn=delta kV={kv}")
        if len(phases) == 3:
            ways.append(f"phases=3 bus1={bus.at(*phases)} conn=delta kV={bus.kv}")
        return self.random.choice(ways)

    def equip(self, bus, solar):
        uniform, chance = self.random.uniform, self.random.random
        for _ in range(2):
            model = self.random.randint(1, 8)
            # Some loads work below their range and some above. A few laws jump at its ends.
            ranges = [(0.8, 1.2), (1.12, 1.2), (0.7, 0.85)]
            low, high = self.random.choice(ranges + [(0.99, 1.01)] * (model in (1, 5, 8)))
            self.new(
                "Load",
                f"{self.connection(bus)} kW={bus.kva * uniform(0.1, 0.5)} pf={uniform(0.85, 1)} "
                f"model={model} vminpu={low} vmaxpu={high} CVRwatts=0.7 CVRvars=2.6 "
                f"ZIPV=[0.3 0.5 0.2 1.4 -0.9 0.5 0.4] "
                f"status={self.random.choice(('variable', 'fixed'))}",
            )
        if len(bus.nodes) == 3 and chance() < 0.2:  # a star point that touches no line
            self.new("Load", f"bus1={bus.at(1, 2, 3, 9)} kV={bus.kv} kW={bus.kva / 5} model=2")
        if len(bus.nodes) == 3 and chance() < 0.3:
            conn = "wye" if bus.grounded and chance() < 0.5 else "delta"
            self.new("Capacitor", f"bus1={bus.at()} kV={bus.kv} kvar={bus.kva / 3} conn={conn}")
        if chance() < 0.2:
            size = f"kW={bus.kva / 4} pf=0.95 model={self.random.choice((1, 2))}"
            self.new("Generator", f"{self.connection(bus)} {size} vminpu=0.8 vmaxpu=1.2")
        if chance() < 0.1:
            state = self.random.choice(("charging", "discharging", "idling"))
            size = f"kWrated={bus.kva / 5} kVA={bus.kva / 4} %stored=50 state={state}"
            self.new("Storage", f"{self.connection(bus)} {size} vminpu=0.8 vmaxpu=1.2")
        if solar and chance() < 0.6:
            kva = bus.kva * uniform(1, 4)
            size = f"Pmpp={kva} kVA={kva * 1.05} kvarMax={kva * 0.4} kvarMaxAbs={kva * 0.3}"
            self.new("PVSystem", f"{self.connection(bus)} {size} vminpu=0.7 vmaxpu=1.3")
