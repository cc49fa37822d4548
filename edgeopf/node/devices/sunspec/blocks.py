"""Find a device's models, and read their points."""

import math
from collections.abc import Sequence

from edgeopf.node.devices.driver import DeviceError, RefusedError
from edgeopf.node.devices.modbus import BUSY, Port
from edgeopf.node.devices.registers import Register
from edgeopf.node.devices.sunspec.models import POINTS

MARKER = [0x5375, 0x6E53]  # "SunS"
BASES = (40000, 0, 50000)
ENDS = (0xFFFF, 0)  # the end mark, and the empty registers of a device that lacks it
MAX_MODELS = 200
ILLEGAL_ADDRESS = 2
_ADDRESSES = 1 << 16


class MovedError(DeviceError):
    """The models are no longer where the scan found them."""


class Block:
    """One model of a device, as it was at the last read.

    Any point may turn "not implemented" for a while, so the block also remembers the last value
    of each, and with it what the device implements.
    """

    def __init__(self, model: int, address: int, length: int) -> None:
        self.model, self.address = model, address
        self.words: list[int] = []
        self.last: dict[str, float] = {}
        self._scaled: dict[str, Register] = {}
        self._values: dict[str, float] = {}
        # Some devices end a model early. One request covers the values and their scale factors.
        ends = {
            name: max(register.address + register.size, (factor or 0) + 1)
            for name, (register, factor) in POINTS[model].items()
        }
        self._points = {name: POINTS[model][name] for name in ends if ends[name] <= length + 2}
        self._size = min(max(ends.values()), length + 2)

    def read(self, port: Port, unit: int) -> None:
        words = port.read(unit, self.address, self._size)
        if words[0] != self.model:
            raise MovedError(f"model {self.model} has moved")
        self.words, self._values = words, {}
        for name, (register, factor) in self._points.items():
            if scaled := register if factor is None else register.scaled(words[factor]):
                self._scaled[name] = scaled
                own = words[register.address : register.address + register.size]
                if not register.is_blank(own) and math.isfinite(value := scaled.decode(own)):
                    self._values[name] = value
        self.last |= self._values

    def get(self, name: str) -> float | None:
        return self._values.get(name)

    def register(self, name: str) -> Register | None:
        """The point at its place in the device. None if its scale factor has never been usable."""
        scaled = self._scaled.get(name)
        return scaled and scaled._replace(address=self.address + scaled.address)

    def stored(self, address: int) -> list[int] | None:
        """The words of the point at that address, if it has a value."""
        for name, (register, _) in self._points.items():
            if self.address + register.address == address and name in self._values:
                return self.words[register.address : register.address + register.size]
        return None

    def text(self, offset: int, size: int) -> str:
        data = b"".join(word.to_bytes(2) for word in self.words[offset : offset + size])
        return data.partition(b"\0")[0].strip(b"\xff").decode(errors="replace").strip()


def find_marker(port: Port, unit: int, bases: Sequence[int]) -> int:
    refusal = ""
    for base in bases:
        try:
            if port.read(unit, base, len(MARKER)) == MARKER:
                return base
        except RefusedError as error:
            if error.code in BUSY:
                raise
            refusal = refusal or f" ({error})"
    raise DeviceError(f"no SunSpec marker at register 40000, 0 or 50000{refusal}; check the unit")


def scan(port: Port, unit: int, base: int) -> tuple[list[tuple[int, int, int]], bool]:
    """Return the id, address and length of each model, and whether the list surely ended there."""
    address, models = base + len(MARKER), list[tuple[int, int, int]]()
    while len(models) < MAX_MODELS and address + 2 <= _ADDRESSES:
        try:
            model, length = port.read(unit, address, 2)
        except RefusedError as error:  # some devices end without the end mark
            if error.code in BUSY:
                raise
            return models, error.code == ILLEGAL_ADDRESS
        if model in ENDS or address + 2 + length > _ADDRESSES:
            break
        models.append((model, address, length))
        address += 2 + length
    return models, True
