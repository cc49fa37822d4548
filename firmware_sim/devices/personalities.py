"""The kinds of device that the firmware can play, after public register captures and reports."""

from collections.abc import Mapping
from typing import NamedTuple

from firmware_sim.plant.state import Wiring


class Personality(NamedTuple):
    measurement: int  # the model that it measures by
    others: tuple[int, ...] = ()  # its further models; the last holds its controls
    points: str = ""  # the control points that it implements
    maker: str = "edgeopf"
    phases: int = 3  # 2 is split phase
    span: float = 0.0  # its nominal voltage over that to neutral; 0: as its phases imply
    has_neutral: bool = True  # or else it shows voltages between phases alone
    lengths: Mapping[int, int] = {}  # of the models that it cuts short
    percent_factor: int = -1  # the scale factor of its percent points
    charge_factor: int = -1  # the same of a battery's charge
    reports_available: bool = False
    write_only: bool = False  # its set-points read as "not implemented"
    fixed_modes: bool = False  # its percent mode cannot be written
    latches: bool = False  # a set-point takes effect when its enable is written
    reverts: bool = True  # when a timer ends
    rates_watts: bool = True  # or else its ratings of W and var read zero
    rescales: bool = False  # its scale factors change between reads
    sleeps: bool = False  # without sun, its measurements turn "not implemented"
    lag_seconds: float = 0.0  # until a write shows
    answer_seconds: float = 0.0
    busy_every: int = 0  # it answers every so many requests with "busy"
    deaf_seconds: float = 0.0  # after a connection opens
    idle_seconds: float = 0.0  # after which it closes a connection; 0: never

    @property
    def axes(self) -> str:
        return "pq" if self.points else ""

    def wired(self, wiring: Wiring) -> "Personality":
        """The same product, in its version for that connection."""
        model, phases, has_neutral = self.measurement, len(wiring.nodes), wiring.neutral is not None
        if phases == 2 and wiring.span != 2:
            phases = 3  # two of three phases are no split phase: one input stays unused
        if model < 300:  # these models' last digit is the phases, or 4 for a meter on a delta
            model += (4 if model > 200 and not has_neutral else phases) - model % 10
        return self._replace(
            measurement=model, phases=phases, span=wiring.span, has_neutral=has_neutral
        )


_W_SET = "WSetEna WSetMod WSet WSetRvrt WSetEnaRvrt WSetRvrtTms WSetRvrtRem"
_VAR_SET = "VarSetEna VarSetMod VarSetPri VarSet"
_VAR_TIMER = "VarSetRvrt VarSetEnaRvrt VarSetRvrtTms VarSetRvrtRem"
_REQUIRED = "PFWInjEna WMaxLimPctEna WMaxLimPct VarSetEna VarSetMod VarSetPct"
_IMMEDIATE = "WMaxLimPct WMaxLim_Ena OutPFSet_Ena VArPct_Mod VArPct_Ena"

_ABSOLUTE = Personality(701, (702, 704), f"{_W_SET} {_VAR_SET} {_VAR_TIMER}")
_MODEL_123 = Personality(
    103,
    (120, 121, 122, 123),
    f"{_IMMEDIATE} VArMaxPct WMaxLimPct_RvrtTms VArPct_RvrtTms",
    lengths={1: 65},
    percent_factor=0,
    fixed_modes=True,
    latches=True,
)
INVERTERS = {
    "complete": _ABSOLUTE._replace(others=(122, 702, 704), reports_available=True),
    "123-only": _MODEL_123,
    "slow": _MODEL_123._replace(measurement=113, answer_seconds=0.55),
    "slow-to-connect": _MODEL_123._replace(deaf_seconds=2.0),
    "busy": _MODEL_123._replace(measurement=102, phases=2, busy_every=3, idle_seconds=0.2),
    "sleeping": Personality(
        101,
        (120, 121, 122, 126, 123),
        f"{_IMMEDIATE} VArWMaxPct",
        phases=1,
        percent_factor=-2,
        write_only=True,
        fixed_modes=True,
        sleeps=True,
    ),
    "read-only": Personality(103, lengths={1: 65}, rescales=True),
    "percent-704": Personality(
        701, (702, 704), f"{_REQUIRED} WSetEna WSetMod WSetPct VarSetPri", phases=2
    ),
    "ieee-1547": Personality(701, (702, 704), _REQUIRED, phases=1),
    "zero-rating": _ABSOLUTE._replace(
        points=f"{_W_SET} {_VAR_SET}",
        maker="FranklinWH, simulated",
        phases=2,
        reverts=False,
        rates_watts=False,
    ),
    "lagging": _ABSOLUTE._replace(lag_seconds=1.0),
}
BATTERIES = {
    "713": _ABSOLUTE._replace(others=(702, 713, 704)),
    "802": _ABSOLUTE._replace(others=(702, 802, 704), charge_factor=0),
    "124": _MODEL_123._replace(
        others=(120, 121, 122, 124, 123),
        points=f"{_MODEL_123.points} StorCtl_Mod OutWRte InWRte InOutWRte_RvrtTms",
        percent_factor=-2,
    ),
}
METERS = {
    "701": Personality(701),
    "203": Personality(203, lengths={1: 65}),
    "204": Personality(204, lengths={1: 65, 204: 81}),
    "213": Personality(213),
}
