"""Numbers as Modbus holds them: in one, two or four 16-bit registers."""

import struct
from collections.abc import Sequence
from typing import NamedTuple

from edgeopf.node.devices.driver import DeviceError

TYPES = {
    "int16": ">h",
    "uint16": ">H",
    "int32": ">i",
    "uint32": ">I",
    "int64": ">q",
    "uint64": ">Q",
    "float32": ">f",
    "float64": ">d",
}


class Register(NamedTuple):
    """One quantity of a device: value = sign * scale * the stored number."""

    address: int  # as sent on the wire, from 0
    type: str = "int16"
    scale: float = 1.0
    sign: int = 1
    word_order: str = "big"  # "big": the high word has the lower address
    table: str = "holding"

    @property
    def size(self) -> int:
        return struct.calcsize(TYPES[self.type]) // 2

    def decode(self, words: Sequence[int]) -> float:
        ordered = words if self.word_order == "big" else words[::-1]
        (stored,) = struct.unpack(TYPES[self.type], struct.pack(f">{self.size}H", *ordered))
        return float(stored * self.scale * self.sign)

    def encode(self, value: float) -> list[int]:
        """Integers round towards zero, so that a value within a rating stays within it."""
        stored = value / self.scale * self.sign
        try:
            if not self.type.startswith("float"):
                stored = int(round(stored, 6))  # 0.3 / 0.1 must give 3
            data = struct.pack(TYPES[self.type], stored)
        except (struct.error, OverflowError, ValueError):
            raise DeviceError(
                f"{value:g} does not fit register {self.address} "
                f"({self.type}, scale {self.scale:g})"
            ) from None
        words = list(struct.unpack(f">{self.size}H", data))
        return words if self.word_order == "big" else words[::-1]
