"""The SunSpec models that the firmware serves, laid out apart from the node's driver."""

import math
import struct
from collections.abc import Sequence
from typing import NamedTuple

from edgeopf.node.devices.registers import Register

BASE = 40000
COMMON, STATUS, MEASUREMENTS, CAPACITY, CONTROLS = 1, 122, 701, 702, 704

# Points in order, as NAME:TYPE[:SCALE_FACTOR]. TYPE*N stands for N that are not implemented.
_MODELS = {
    COMMON: "Mn:text16 Md:text16 Opt:text8 Vr:text8 SN:text16 DA:uint16 int16*1",
    STATUS: """PVConn:uint16 StorConn:uint16 ECPConn:uint16 text4*6 int16*2
        WAval:uint16:WAval_SF WAval_SF:int16 uint32*2 text4*1 uint32*1 uint16*2 int16*1""",
    MEASUREMENTS: """ACType:uint16 St:uint16 InvSt:uint16 ConnSt:uint16 uint32*2
        W:int16:W_SF VA:int16:VA_SF Var:int16:Var_SF int16*2 LLV:uint16:V_SF LNV:uint16:V_SF
        Hz:uint32:Hz_SF uint64*4 int16*6
        int16*5 uint16*2 uint64*4  int16*5 uint16*2 uint64*4  int16*5 uint16*2 uint64*4
        uint16*1 uint32*1 int16*1 V_SF:int16 Hz_SF:int16 W_SF:int16 int16*1 VA_SF:int16
        Var_SF:int16 int16*3 text32*1""",
    CAPACITY: """WMaxRtg:uint16:W_SF uint16*4 VAMaxRtg:uint16:VA_SF VarMaxInjRtg:uint16:Var_SF
        VarMaxAbsRtg:uint16:Var_SF WChaRteMaxRtg:uint16:W_SF uint16*3 VNomRtg:uint16:V_SF
        uint16*8 uint32*1 uint16*20 W_SF:int16 int16*1 VA_SF:int16 Var_SF:int16 V_SF:int16
        int16*2""",
    CONTROLS: """uint16*2 uint32*2 uint16*2 uint32*2 uint16*4 uint32*2
        WSetEna:uint16 WSetMod:uint16 WSet:int32:WSet_SF WSetRvrt:int32:WSet_SF int16*2
        WSetEnaRvrt:uint16 WSetRvrtTms:uint32 WSetRvrtRem:uint32
        VarSetEna:uint16 VarSetMod:uint16 VarSetPri:uint16 VarSet:int32:VarSet_SF
        VarSetRvrt:int32:VarSet_SF int16*2 VarSetEnaRvrt:uint16 VarSetRvrtTms:uint32
        VarSetRvrtRem:uint32 uint16*4 int16*2 WSet_SF:int16 int16*1 VarSet_SF:int16 int16*1
        uint16*8""",
}
_RANGES = {
    "int16": (1 - 2**15, 2**15 - 1),
    "uint16": (0, 2**16 - 2),
    "int32": (1 - 2**31, 2**31 - 1),
    "uint32": (0, 2**32 - 2),
}


class Point(NamedTuple):
    offset: int  # from BASE
    type: str
    size: int
    factor: str | None


class Image:
    """A device's registers from BASE on, with access by model and point."""

    def __init__(self, models: Sequence[int]) -> None:
        self.words = [0x5375, 0x6E53]
        self.points: dict[tuple[int, str], Point] = {}
        for model in models:
            start = len(self.words)
            self.words += [model, 0]
            for entry in _MODELS[model].split():
                self._append(model, entry)
            self.words[start + 1] = len(self.words) - start - 2
        self.words += [0xFFFF, 0]

    def get(self, model: int, name: str) -> float:
        point = self.points[model, name]
        words = self.words[point.offset : point.offset + point.size]
        return Register(0, point.type).decode(words) * self._scale(model, point)

    def put(self, model: int, **values: float | str) -> None:
        """Store values, rounded to their scale and saturated as an instrument's would be."""
        for name, value in values.items():
            point = self.points[model, name]
            if isinstance(value, str):
                data = value.encode().ljust(2 * point.size, b"\0")
                words = list(struct.unpack_from(f">{point.size}H", data))
            else:
                low, high = _RANGES[point.type]
                stored = max(low, min(round(value / self._scale(model, point)), high))
                words = Register(0, point.type).encode(stored)
            self.words[point.offset : point.offset + point.size] = words

    def _scale(self, model: int, point: Point) -> float:
        return math.pow(10, self.get(model, point.factor)) if point.factor else 1.0

    def _append(self, model: int, entry: str) -> None:
        if "*" in entry:
            kind, count = entry.split("*")
            self.words += _unimplemented(kind) * int(count)
            return
        name, kind, *factor = entry.split(":")
        blank = _unimplemented(kind)
        self.points[model, name] = Point(
            len(self.words), kind, len(blank), next(iter(factor), None)
        )
        self.words += blank


def scale_factor(largest: float) -> int:
    """The finest exponent at which a signed register still holds `largest`."""
    return max(-6, min(math.ceil(math.log10(max(largest, 1e-3) / 32767)), 10))


def _unimplemented(kind: str) -> list[int]:
    if kind.startswith("text"):
        return [0] * int(kind.removeprefix("text"))
    size = Register(0, kind).size
    return [0xFFFF] * size if kind.startswith("u") else [0x8000] + [0] * (size - 1)
