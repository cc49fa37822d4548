"""A planned day on IEEE 123, replayed in OpenDSS: `python -m benchmarks.schedule_replay`.

The feeder gets the solar plants of unbalanced_speed.py and four batteries. OpenDSS solves each
period at the plan's set-points, and moves the batteries' charge itself.
"""

import sys
import tempfile
import warnings
from pathlib import Path

import edgeopf
from benchmarks.unbalanced_speed import with_solar
from edgeopf.report.schedule_text import facts
from tests.support.day_replay import replay
from tests.support.days import write_day

BATTERIES = (
    "New Storage.a bus1=47 kV=4.16 kWrated=400 kVA=420 kWhrated=1200",
    "New Storage.b bus1=76 kV=4.16 kWrated=300 kVA=320 kWhrated=1000",
    "New Storage.c bus1=65 kV=4.16 conn=delta kWrated=200 kVA=220 kWhrated=500",
    "New Storage.d bus1=114.1 phases=1 kV=2.4 kWrated=80 kVA=90 kWhrated=250",
    "BatchEdit Storage..* %stored=40 vminpu=0.7 vmaxpu=1.3",
)
MAX_GAPS = {"voltage (p.u.)": 1e-5, "source (MW)": 1e-4, "charge (MWh)": 1e-4}


def main() -> int:
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        path, band = with_solar("ieee123", Path(folder))
        path.write_text("\n".join([path.read_text(), *BATTERIES]))
        day = write_day(Path(folder, "day.csv"))
        plan = edgeopf.schedule(path, day, **band)
        print(f"The plan is {plan.status}.")
        for label, value in facts(plan):
            print(f"  {label:10}{value}")
        gaps = dict(zip(MAX_GAPS, replay(path, day, plan), strict=True))
    print("The largest gaps to OpenDSS:", ", ".join(f"{k} {gap:.0e}" for k, gap in gaps.items()))
    return 0 if plan.status == "optimal" and all(gaps[k] <= MAX_GAPS[k] for k in gaps) else 1


if __name__ == "__main__":
    sys.exit(main())
