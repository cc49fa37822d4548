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
MAX_EXPONENT = 10  # the range of a scale factor in SunSpec


class Register(NamedTuple):
    """One quantity of a device: value = sign * scale * the stored number."""

    address: int  # as sent on the wire, from 0
    type: str = "int16"
    scale: float = 1.0
    sign: int = 1
    word_order: str = "big"  # "big": the high word has the lower address
    table: str = "holding"
    scale_register: int | None = None  # the address of an int16 that holds a further power of ten
    no_value: tuple[int, ...] | None = None  # bit patterns; None: the usual one of the type
    percent_of: float | None = None  # the value that 100 stands for

    @property
    def size(self) -> int:
        return struct.calcsize(TYPES[self.type]) // 2

    def is_blank(self, words: Sequence[int]) -> bool:
        """Whether the words say "no value": as a rule the lowest signed or highest unsigned."""
        bits, pattern = 16 * self.size, int.from_bytes(self._bytes(words))
        if self.no_value is not None or self.type.startswith("float"):
            return pattern in (self.no_value or ())
        return pattern == ((1 << bits) - 1 if self.type.startswith("u") else 1 << (bits - 1))

    def scaled(self, scale_factor: int) -> "Register | None":
        """Apply the word of a scale factor. None if it holds no usable exponent."""
        exponent = Register(0).decode([scale_factor])
        if abs(exponent) > MAX_EXPONENT:
            return None
        return self._replace(scale=self.scale * 10.0**exponent)

    def decode(self, words: Sequence[int]) -> float:
        (stored,) = struct.unpack(TYPES[self.type], self._bytes(words))
        return float(stored * self._step) + 0.0  # no negative zero

    def encode(self, value: float) -> list[int]:
        """Integers round towards zero, so that a value within a rating stays within it."""
        stored = value / self._step
        try:
            if not self.type.startswith("float"):
                stored = int(round(stored, 2))  # an optimum lies a hair inside its limit
            data = struct.pack(TYPES[self.type], stored)
        except (struct.error, OverflowError, ValueError):
            raise DeviceError(
                f"{value:g} does not fit register {self.address} "
                f"({self.type}, scale {self.scale:g})"
            ) from None
        words = list(struct.unpack(f">{self.size}H", data))
        return words if self.word_order == "big" else words[::-1]

    @property
    def _step(self) -> float:
        return self.sign * self.scale * (self.percent_of / 100 if self.percent_of else 1.0)

    def _bytes(self, words: Sequence[int]) -> bytes:
        return struct.pack(f">{self.size}H", *(words if self.word_order == "big" else words[::-1]))
