"""The driver for SunSpec devices with the DER models 701, 702 and 704."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from edgeopf.node.devices.driver import DeviceError, Ratings, Reading, RefusedError, SetPoint
from edgeopf.node.devices.modbus import Port
from edgeopf.node.devices.registers import Register

MARKER = [0x5375, 0x6E53]  # "SunS"
BASES = (40000, 0, 50000)
END = 0xFFFF
MAX_MODELS = 200
MAX_EXPONENT = 10  # the range of a scale factor in the specification
STATUS, MEASUREMENTS, CAPACITY, CONTROLS = 122, 701, 702, 704

# name: (offset from the model's id, type, offset of its scale factor)
POINTS: dict[int, dict[str, tuple[int, str, int | None]]] = {
    STATUS: {"WAval": (31, "uint16", 32)},
    MEASUREMENTS: {
        "St": (3, "uint16", None),
        "ConnSt": (5, "uint16", None),
        "W": (10, "int16", 116),
        "Var": (12, "int16", 119),
        "LLV": (15, "uint16", 114),
        "LNV": (16, "uint16", 114),
    },
    CAPACITY: {
        "WMaxRtg": (2, "uint16", 45),
        "VAMaxRtg": (7, "uint16", 47),
        "VarMaxInjRtg": (8, "uint16", 48),
        "VarMaxAbsRtg": (9, "uint16", 48),
        "WChaRteMaxRtg": (10, "uint16", 45),
        "WMax": (26, "uint16", 45),
        "VAMax": (31, "uint16", 47),
        "VarMaxInj": (32, "uint16", 48),
        "VarMaxAbs": (33, "uint16", 48),
        "WChaRteMax": (34, "uint16", 45),
    },
    CONTROLS: {
        "WSetEna": (22, "uint16", None),
        "WSetMod": (23, "uint16", None),
        "WSet": (24, "int32", 55),
        "WSetRvrt": (26, "int32", 55),
        "WSetEnaRvrt": (30, "uint16", None),
        "WSetRvrtTms": (31, "uint32", None),
        "VarSetEna": (35, "uint16", None),
        "VarSetMod": (36, "uint16", None),
        "VarSetPri": (37, "uint16", None),
        "VarSet": (38, "int32", 57),
        "VarSetRvrt": (40, "int32", 57),
        "VarSetEnaRvrt": (44, "uint16", None),
        "VarSetRvrtTms": (45, "uint32", None),
    },
}
# Each model is read in one request, so that values and their scale factors belong together.
_LENGTH = {
    model: max(
        max(offset + Register(0, kind).size, (sf or 0) + 1) for offset, kind, sf in own.values()
    )
    for model, own in POINTS.items()
}
_UNIMPLEMENTED = {"int16": -(2**15), "uint16": 2**16 - 1, "int32": -(2**31), "uint32": 2**32 - 1}
_WATTS, _VARS, _REACTIVE_PRIORITY = 1, 4, 1


class _Block:
    """A model's registers as they were at one read."""

    def __init__(self, model: int, words: list[int]) -> None:
        self.model, self.words = model, words

    def register(self, name: str) -> Register | None:
        """The point with its scale applied, or None if its scale factor is unusable."""
        offset, kind, factor = POINTS[self.model][name]
        exponent = 0.0 if factor is None else Register(0).decode(self.words[factor : factor + 1])
        return Register(offset, kind, 10.0**exponent) if abs(exponent) <= MAX_EXPONENT else None

    def get(self, name: str) -> float | None:
        if (register := self.register(name)) is None:
            return None
        words = self.words[register.address : register.address + register.size]
        if Register(0, register.type).decode(words) == _UNIMPLEMENTED[register.type]:
            return None
        return register.decode(words)

    def need(self, name: str) -> float:
        if (value := self.get(name)) is None:
            raise self._lacks(name)
        return value

    def least(self, *names: str) -> float:
        return min((v for name in names if (v := self.get(name)) is not None), default=math.inf)

    def encode(self, values: Mapping[str, float]) -> list[tuple[int, list[int]]]:
        """Return (offset, words) for each run of adjacent points."""
        runs: list[tuple[int, list[int]]] = []
        for name, value in values.items():
            if (register := self.register(name)) is None:
                raise self._lacks(name)
            if not runs or runs[-1][0] + len(runs[-1][1]) != register.address:
                runs.append((register.address, []))
            runs[-1][1].extend(register.encode(value))
        return runs

    def _lacks(self, name: str) -> DeviceError:
        return DeviceError(f"model {self.model} does not implement {name} or its scale factor")


class SunSpec:
    def __init__(
        self, port: Port, unit: int, registers: Mapping[str, Register], is_meter: bool
    ) -> None:
        self._port, self._unit, self._is_meter = port, unit, is_meter
        self._available = registers.get("available")
        self._models: dict[int, int] = {}  # where each model's id stands

    def read(self) -> Reading:
        with self._discovered():
            block = self._block(MEASUREMENTS)
            volts = block.get("LLV")
            if volts is None and (to_neutral := block.get("LNV")) is not None:
                volts = math.sqrt(3) * to_neutral
            reading = Reading(block.need("W"), block.need("Var"), volts, heartbeat=block.words)
            if self._is_meter:
                return reading
            return reading._replace(
                available=self._read_available(),
                running=0 not in (block.get("St"), block.get("ConnSt")),
                ratings=self._read_ratings(),
            )

    def write(self, point: SetPoint, reversion_seconds: int, fallback: SetPoint | None) -> None:
        with self._discovered():
            block = self._block(CONTROLS)
            timers: dict[str, float] = {}
            commands: dict[str, float] = {"VarSetEna": 1, "VarSetMod": _VARS}
            if block.get("VarSetPri") is not None:
                commands["VarSetPri"] = _REACTIVE_PRIORITY
            for axis, index in (("Var", 1), ("W", 0)):
                if axis == "W":
                    commands |= {"WSetEna": 1, "WSetMod": _WATTS}
                commands[f"{axis}Set"] = point[index]
                if reversion_seconds and fallback is not None:
                    commands[f"{axis}SetRvrt"] = fallback[index]
                if reversion_seconds:
                    timers[f"{axis}SetEnaRvrt"] = fallback is not None
                if reversion_seconds or block.get(f"{axis}SetRvrtTms") is not None:
                    timers[f"{axis}SetRvrtTms"] = reversion_seconds
            # No set-point goes out until the device has shown that it took the timers.
            for runs in [block.encode(timers), block.encode(commands)]:
                self._put(runs)

    def release(self) -> None:
        with self._discovered():
            self._put(self._block(CONTROLS).encode({"WSetEna": 0, "VarSetEna": 0}))

    def _put(self, runs: list[tuple[int, list[int]]]) -> None:
        """Write to the controls and read back, since devices may acknowledge and ignore."""
        start = self._models[CONTROLS]
        for offset, words in runs:
            self._port.write(self._unit, start + offset, words)
        stored = self._block(CONTROLS).words
        for offset, words in runs:
            if stored[offset : offset + len(words)] != words:
                raise DeviceError(f"it did not keep what was written at register {start + offset}")

    def _read_available(self) -> float | None:
        if self._available is not None:
            return self._port.value(self._unit, self._available)
        return self._block(STATUS).get("WAval") if STATUS in self._models else None

    def _read_ratings(self) -> Ratings:
        block = self._block(CAPACITY)
        return Ratings(
            -block.least("WChaRteMaxRtg", "WChaRteMax"),
            block.least("WMaxRtg", "WMax"),
            -block.least("VarMaxAbsRtg", "VarMaxAbs"),
            block.least("VarMaxInjRtg", "VarMaxInj"),
            block.least("VAMaxRtg", "VAMax"),
        )

    def _block(self, model: int) -> _Block:
        words = self._port.read(self._unit, self._models[model], _LENGTH[model])
        if words[0] != model:
            raise DeviceError(f"model {model} has moved")
        return _Block(model, words)

    @contextmanager
    def _discovered(self) -> Iterator[None]:
        """Scan on first use and after any failure: the device may have been replaced."""
        try:
            self._models = self._models or self._scan()
            yield
        except DeviceError:
            self._models = {}
            raise

    def _scan(self) -> dict[int, int]:
        address, models = self._find_marker() + len(MARKER), dict[int, int]()
        for _ in range(MAX_MODELS):
            try:
                model, length = self._port.read(self._unit, address, 2)
            except RefusedError:
                break  # some devices end without the end mark
            if model == END or address + length + 4 > 65536:
                break
            if model in POINTS and length + 2 >= _LENGTH[model]:
                models.setdefault(model, address)
            address += length + 2
        needed = [MEASUREMENTS] if self._is_meter else [MEASUREMENTS, CAPACITY, CONTROLS]
        if missing := [str(model) for model in needed if model not in models]:
            raise DeviceError(f'no SunSpec model {", ".join(missing)}; use driver = "registers"')
        return models

    def _find_marker(self) -> int:
        refusal = ""
        for base in BASES:
            try:
                if self._port.read(self._unit, base, len(MARKER)) == MARKER:
                    return base
            except RefusedError as error:
                refusal = refusal or f" ({error})"
        raise DeviceError(f"no SunSpec marker at register 40000, 0 or 50000{refusal}")
