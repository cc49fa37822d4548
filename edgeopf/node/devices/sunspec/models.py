"""Where the SunSpec models keep the points that the driver uses."""

from typing import NamedTuple

from edgeopf.node.devices.registers import Register

COMMON, NAMEPLATE, SETTINGS, STATUS, IMMEDIATE_CONTROLS = 1, 120, 121, 122, 123
DER_MEASUREMENTS, DER_CAPACITY, DER_CONTROLS = 701, 702, 704
STORAGE_CONTROLS, DER_STORAGE, BATTERY = 124, 713, 802
STORAGE = (DER_STORAGE, BATTERY, STORAGE_CONTROLS)  # each has the charge; the preferred one first
INVERTERS = (101, 102, 103, 111, 112, 113)
METERS = (201, 202, 203, 204, 211, 212, 213, 214)
MEASUREMENT_MODELS = (DER_MEASUREMENTS, *INVERTERS, *METERS)
COMMON_TEXTS = ((2, 16), (18, 16), (42, 8), (50, 16))  # offset and size of Mn, Md, Vr and SN
CURVES = {  # functions that follow a curve: the axis that each acts on, and its name
    126: ("q", "volt-var"),
    131: ("q", "watt-power factor"),
    132: ("p", "volt-watt"),
    705: ("q", "volt-var"),
    706: ("p", "volt-watt"),
    712: ("q", "watt-var"),
}


class Point(NamedTuple):
    register: Register  # its address is the offset from the model's id
    scale_factor: int | None  # an offset too


def _points(*groups: tuple[str, int | None, str]) -> dict[str, Point]:
    """Each group has a type, the offset of its scale factor, and points as NAME@OFFSET."""
    return {
        name: Point(Register(int(offset), kind), factor)
        for kind, factor, listed in groups
        for name, offset in (entry.split("@") for entry in listed.split())
    }


# Measurements go by one set of names in all models: W, Var, the averages LLV and LNV, and by
# phase Va (to neutral), Vab, Wa and Vara. A battery's charge is SoC.
_INTEGER_INVERTER = _points(
    ("uint16", 13, "Vab@7 Vbc@8 Vca@9 Va@10 Vb@11 Vc@12"),
    ("int16", 15, "W@14"),
    ("int16", 21, "Var@20"),
    ("uint16", None, "St@38"),
)
_FLOAT_INVERTER = _points(
    ("float32", None, "Vab@10 Vbc@12 Vca@14 Va@16 Vb@18 Vc@20 W@22 Var@28"),
    ("uint16", None, "St@48"),
)
_INTEGER_METER = _points(
    ("int16", 15, "LNV@7 Va@8 Vb@9 Vc@10 LLV@11 Vab@12 Vbc@13 Vca@14"),
    ("int16", 22, "W@18 Wa@19 Wb@20 Wc@21"),
    ("int16", 32, "Var@28 Vara@29 Varb@30 Varc@31"),
)
_FLOAT_METER = _points(
    ("float32", None, "LNV@10 Va@12 Vb@14 Vc@16 LLV@18 Vab@20 Vbc@22 Vca@24"),
    ("float32", None, "W@28 Wa@30 Wb@32 Wc@34 Var@44 Vara@46 Varb@48 Varc@50"),
)
POINTS: dict[int, dict[str, Point]] = {
    COMMON: _points(("uint16", None, "end_of_SN@65")),
    **{model: _INTEGER_INVERTER if model < 110 else _FLOAT_INVERTER for model in INVERTERS},
    **{model: _INTEGER_METER if model < 210 else _FLOAT_METER for model in METERS},
    **{model: _points(("uint16", None, "Ena@3" if model < 700 else "Ena@2")) for model in CURVES},
    NAMEPLATE: _points(
        ("uint16", 4, "WRtg@3"),
        ("uint16", 6, "VARtg@5"),
        ("int16", 11, "VArRtgQ1@7 VArRtgQ4@10"),
        ("uint16", 24, "MaxChaRte@23"),
        ("uint16", 26, "MaxDisChaRte@25"),
    ),
    SETTINGS: _points(
        ("uint16", 22, "WMax@2"),
        ("uint16", 23, "VRef@3"),
        ("uint16", 26, "VAMax@7"),
        ("int16", 27, "VArMaxQ1@8 VArMaxQ4@11"),
    ),
    STATUS: _points(("int16", 30, "VArAval@29"), ("uint16", 32, "WAval@31")),
    IMMEDIATE_CONTROLS: _points(
        ("uint16", 23, "WMaxLimPct@5"),
        ("uint16", None, "WMaxLimPct_RvrtTms@7 WMaxLim_Ena@9 OutPFSet_Ena@14"),
        ("int16", 25, "VArWMaxPct@15 VArMaxPct@16 VArAvalPct@17"),
        ("uint16", None, "VArPct_RvrtTms@19 VArPct_Mod@21 VArPct_Ena@22"),
    ),
    STORAGE_CONTROLS: _points(
        ("uint16", 18, "WChaMax@2"),
        ("uint16", 22, "SoC@8"),
        ("int16", 25, "OutWRte@12 InWRte@13"),
        ("uint16", None, "StorCtl_Mod@5 InOutWRte_RvrtTms@15 ChaGriSet@17"),
    ),
    DER_STORAGE: _points(("uint16", 8, "SoC@4")),
    BATTERY: _points(("uint16", 54, "WChaRteMax@4 WDisChaRteMax@5"), ("uint16", 56, "SoC@11")),
    DER_MEASUREMENTS: _points(
        ("uint16", None, "ACType@2 St@3 InvSt@4 ConnSt@5"),
        ("int16", 116, "W@10 Wa@41 Wb@64 Wc@87"),
        ("int16", 119, "Var@12 Vara@43 Varb@66 Varc@89"),
        ("uint16", 114, "LLV@15 LNV@16 Vab@46 Va@47 Vbc@69 Vb@70 Vca@92 Vc@93"),
    ),
    DER_CAPACITY: _points(
        ("uint16", 45, "WMaxRtg@2 WChaRteMaxRtg@10 WMax@26 WChaRteMax@34"),
        ("uint16", 45, "WDisChaRteMaxRtg@11 WDisChaRteMax@35"),
        ("uint16", 47, "VAMaxRtg@7 VAMax@31"),
        ("uint16", 48, "VarMaxInjRtg@8 VarMaxAbsRtg@9 VarMaxInj@32 VarMaxAbs@33"),
        ("uint16", 49, "VNomRtg@14"),
    ),
    DER_CONTROLS: _points(
        ("uint16", None, "PFWInjEna@2 PFWAbsEna@8 WMaxLimPctEna@14 WMaxLimPctEnaRvrt@17"),
        ("uint16", 54, "WMaxLimPct@15 WMaxLimPctRvrt@16"),
        ("uint32", None, "WMaxLimPctRvrtTms@18 WMaxLimPctRvrtRem@20"),
        ("uint16", None, "WSetEna@22 WSetMod@23 WSetEnaRvrt@30"),
        ("int32", 55, "WSet@24 WSetRvrt@26"),
        ("int16", 56, "WSetPct@28 WSetPctRvrt@29"),
        ("uint32", None, "WSetRvrtTms@31 WSetRvrtRem@33 VarSetRvrtTms@45 VarSetRvrtRem@47"),
        ("uint16", None, "VarSetEna@35 VarSetMod@36 VarSetPri@37 VarSetEnaRvrt@44"),
        ("int32", 57, "VarSet@38 VarSetRvrt@40"),
        ("int16", 58, "VarSetPct@42 VarSetPctRvrt@43"),
    ),
}
