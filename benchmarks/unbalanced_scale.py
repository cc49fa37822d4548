"""A solve by phase on a feeder ten times the size: `python -m benchmarks.unbalanced_scale`.

The feeders are synthetic, with three-phase trunks and one-phase laterals. scaling.py says how
they are measured.
"""

import random
import sys
import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path

import edgeopf
from benchmarks import scaling
from edgeopf.grid.feeder_options import FeederOptions
from edgeopf.grid.feeder_views import build_feeder
from edgeopf.view import View

TRUNK_BUSES = 500  # with their laterals, on each of the circuits that leave the source


def script(buses: int) -> str:
    draw = random.Random(1)
    lines = [f"New Circuit.scale bus1=b0 basekv=12.47 pu=1.03 MVAsc3={buses} MVAsc1={buses}"]
    trunk, phase = 0, 1
    for bus in range(1, buses):
        if bus % 5 == 1:
            start, trunk = 0 if bus % TRUNK_BUSES == 1 else trunk, bus
            lines.append(
                f"New Line.l{bus} bus1=b{start} bus2=b{bus} r1=0.04 x1=0.06 r0=0.08 x0=0.18"
            )
            phase = draw.randint(1, 3)
            continue
        at = f"phases=1 bus1=b{bus}.{phase}"
        lines.append(f"New Line.l{bus} {at} bus2=b{bus - 1}.{phase} r1=0.3 x1=0.2")
        lines.append(f"New Load.l{bus} {at} kV=7.2 kW={draw.uniform(1, 6)} vminpu=0.8 vmaxpu=1.2")
        if bus % 5 == 0:
            kw = draw.uniform(20, 70)
            lines.append(f"New PVSystem.p{bus} {at} kV=7.2 Pmpp={kw} kVA={kw} kvarMaxAbs={kw / 10}")
    return "\n".join([*lines, "Set VoltageBases=[12.47]", "CalcVoltageBases"])


def views(buses: int) -> Sequence[View]:
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        path = Path(folder, "scale.dss")
        path.write_text(script(buses))
        return build_feeder(edgeopf.load(path), FeederOptions()).views


if __name__ == "__main__":
    sys.exit(scaling.compare(views, (2_000, 20_000), per_iteration=False))
