"""A Storage element as a battery. Nothing here raises: only a plan needs these properties."""

from typing import Any

from edgeopf.grid.feeder import Leg
from edgeopf.grid.store import Store


def store_of(row: int, record: dict[str, Any], legs: tuple[Leg, ...], volts: float) -> Store:
    """`volts` is the rated voltage of each leg."""
    given = record["properties"]
    capacity, rated = given["kWhRated"] / 1e3, given["kWRated"] / 1e3
    most = rated * given["pctkWRated"] / 100
    refusals = {
        f"model={given['Model']} cannot be dispatched: only model=1 can": given["Model"] != 1,
        "%PminNoVars and %PminkvarMax are not modelled": (
            given["pctPMinNoVars"] > 0 or given["pctPMinkvarMax"] > 0
        ),
        "both ends of one of its phases are on the same node": len(legs) < given["Phases"],
        "its kVA must be above 0": not given["kVA"] > 0,
    }
    lacking = {
        "a battery's EffCurve is not modelled": given["EffCurve"],
        "a battery's %CutIn, %CutOut and VarFollowInverter are not modelled": (
            given["pctCutIn"] or given["pctCutOut"] or given["VarFollowInverter"]
        ),
    }
    return Store(
        *(row, record["name"], given["kWhStored"] / 1e3, capacity * given["pctReserve"] / 100),
        *(capacity, -most, most, -given["kvarMaxAbs"] / 1e3, given["kvarMax"] / 1e3),
        s_max=given["kVA"] / 1e3,
        charge_efficiency=given["pctEffCharge"] / 100,
        discharge_efficiency=given["pctEffDischarge"] / 100,
        idle_loss=rated * given["pctIdlingkW"] / 100,
        place=record["place"],
        remarks=tuple(text for text, applies in lacking.items() if applies),
        refusal=", and ".join(text for text, applies in refusals.items() if applies),
        legs=legs,
        window=(given["VMinpu"] * volts, given["VMaxpu"] * volts),
    )
