"""Read and command one SunSpec device."""

import math
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from edgeopf.node.devices.config import DeviceConfig, Inverter, Meter
from edgeopf.node.devices.driver import (
    AXES,
    Axis,
    Control,
    DeviceError,
    Identity,
    Powers,
    Ratings,
    Reading,
    RefusedError,
    SilenceError,
)
from edgeopf.node.devices.modbus import BUSY, Port
from edgeopf.node.devices.register_map import read_value
from edgeopf.node.devices.registers import Register
from edgeopf.node.devices.sunspec import functions, models
from edgeopf.node.devices.sunspec.blocks import BASES, Block, MovedError, find_marker, scan
from edgeopf.node.devices.sunspec.functions import Function
from edgeopf.node.devices.sunspec.measurements import measure
from edgeopf.node.devices.sunspec.ratings import (
    is_kept_from_grid,
    nominal_volts,
    of_battery,
    read_ratings,
)
from edgeopf.node.devices.writer import Command, Writer, encoded

SPARE_SHARE = 0.1  # of the timeout: while a read has taken less, it goes on to the settings
SETTINGS_PERIODS = 10  # a slow device has one model of settings read again this often
RESCAN_PERIODS = 20  # after a scan that an error may have cut short
MAX_TIMER_SECONDS = {"uint16": 2**16 - 2, "uint32": 2**32 - 2}
ASTRAY_SHARE = 0.1  # of the rating: an output further from its set-point is not following it
REACTIVE_PRIORITY = 1
UNRELIABLE_TIMERS = ("franklinwh",)  # makers whose devices are reported to count down, and go on
_CONTROLS = (models.DER_CONTROLS, models.IMMEDIATE_CONTROLS)
_SETTINGS = (
    *(models.DER_CAPACITY, models.NAMEPLATE, models.SETTINGS, models.STATUS),
    *models.CURVES,
    *models.STORAGE,
)


class SunSpec:
    def __init__(self, port: Port, device: Meter | Inverter, config: DeviceConfig) -> None:
        self._port, self._unit, self._config = port, device.connection.unit, config
        self._device, self._is_meter = device, isinstance(device, Meter)
        self._has_battery = isinstance(device, Inverter) and device.has_battery
        self._controls = (*_CONTROLS, models.STORAGE_CONTROLS) if self._has_battery else _CONTROLS
        self._bases = deque(BASES)
        self._reset()

    def _reset(self) -> None:
        self._blocks: dict[int, Block] = {}
        self._listed: tuple[int, ...] = ()
        self._sources: list[Block] = []  # of measurements, the preferred one first
        self._settings: deque[Block] = deque()  # the one read longest ago first
        self._reads, self._rescan_at = 0, math.inf
        self._interrupted = True  # the settings have yet to be read, or may have changed unseen
        self._ratings, self._var_available = Ratings(), 0.0
        self._functions: dict[Axis, Function] = {}
        self._writer = Writer(self._port, self._unit, self._stored, self._read_controls)

    def read(self) -> Reading:
        with self._scanned():
            began = time.monotonic()
            for source in self._sources:
                source.read(self._port, self._unit)
                if (reading := measure(source)).p is not None:
                    break
            if not self._is_meter:
                self._read_controls()
                self._writer.verify()
            fresh = self._read_settings(began)
            if not self._is_meter:
                reading = self._with_capabilities(reading, self._read_available(fresh))
                reading = reading._replace(charge=self._read_charge(fresh))
            return reading._replace(identity=self._identity(source))

    def write(self, point: Powers, fallback: Powers | None) -> None:
        if not self._blocks:
            self.read()
        builders = {
            axis: partial(self._command, axis, value, fallback[axis] if fallback else None)
            for axis, value in point.items()
        }
        self._writer.write(builders, shared_enable=False)

    def release(self, axes: tuple[Axis, ...]) -> None:
        if not self._blocks:
            self.read()
        chosen = (self._functions[axis] for axis in axes if axis in self._functions)
        self._writer.release(
            {own.axis: encoded([(self._point(own, own.enable), 0)]) for own in chosen}
        )

    @contextmanager
    def _scanned(self) -> Iterator[None]:
        """A scan may take seconds, so it is repeated only if the device seems to be another."""
        self._reads += 1
        if self._reads > self._rescan_at:
            self._reset()
        try:
            if not self._blocks:
                self._scan()
            yield
        except DeviceError as error:
            self._interrupted = True
            self._writer.forget()
            refused = isinstance(error, RefusedError) and error.code not in BUSY
            if refused or isinstance(error, MovedError):
                self._reset()
            raise

    def _scan(self) -> None:
        try:
            base = find_marker(self._port, self._unit, self._bases)
        except SilenceError:
            self._bases.rotate(-1)  # some devices ignore a request that others would refuse
            raise
        found, complete = scan(self._port, self._unit, base)
        blocks = {own[0]: Block(*own) for own in reversed(found) if own[0] in models.POINTS}
        self._listed = tuple(model for model, *_ in found)
        self._sources = self._choose_sources(blocks)
        kept = (models.COMMON, *(() if self._is_meter else _SETTINGS))
        self._settings = deque(blocks[m] for m in kept if m in blocks and m not in self._controls)
        self._blocks, self._rescan_at = blocks, math.inf if complete else RESCAN_PERIODS

    def _choose_sources(self, blocks: dict[int, Block]) -> list[Block]:
        """An inverter's unit may list a meter too, which measures something else."""
        groups: list[tuple[int, ...]] = [(models.DER_MEASUREMENTS, *models.INVERTERS)]
        if (wanted := self._device.connection.model) is not None:
            groups = [(wanted,)] if self._is_meter or wanted not in models.METERS else []
        elif self._is_meter:
            groups = [(models.DER_MEASUREMENTS,), models.METERS, models.INVERTERS]
        for group in groups:
            if sources := [blocks[model] for model in group if model in blocks]:
                return sources
        listed = ", ".join(map(str, self._listed)) or "none"
        if (
            not self._is_meter
            and blocks.keys() & set(models.METERS)
            and wanted in (None, *models.METERS)
        ):
            raise IsMeterError(f"it is a meter, and no inverter: its SunSpec models are {listed}")
        what = f"model {wanted}" if wanted else "model of AC measurements"
        raise DeviceError(f"no SunSpec {what}: its models are {listed}")

    def _read_controls(self) -> None:
        for model in self._controls:
            if model in self._blocks:
                self._read_optional(self._blocks[model])

    def _read_settings(self, began: float) -> list[Block]:
        """Read the models that seldom change, as many as there is time for, and return them."""
        owner, fresh = self._texts(), list[Block]()
        for count in range(len(self._settings)):
            spare = time.monotonic() - began < SPARE_SHARE * self._config.timeout_seconds
            if (
                self._interrupted
                or (spare and not self._is_meter)
                or not (count or self._reads % SETTINGS_PERIODS)
            ):
                fresh.append(self._settings[0])
                self._settings.rotate(-1)
                self._read_optional(fresh[-1])
        self._interrupted = False
        if any(owner) and owner != self._texts():
            self._rescan_at = 0  # it was replaced, or has new firmware
        return fresh

    def _read_optional(self, block: Block) -> None:
        """A device may list a model that it then refuses to show."""
        try:
            block.read(self._port, self._unit)
        except RefusedError as error:
            if error.code in BUSY or (block.words and block.model in self._controls):
                raise

    def _read_available(self, fresh: list[Block]) -> float | None:
        if register := dict(self._device.connection.registers).get("available"):
            return read_value(self._port, self._unit, register)
        status = self._blocks.get(models.STATUS)
        if status is None or not status.last or self._has_battery:  # it may speak of the sun alone
            return None
        if status not in fresh:
            status.read(self._port, self._unit)
        return status.get("WAval")

    def _read_charge(self, fresh: list[Block]) -> float | None:
        """Only a generator with a battery spends a request on it in every period."""
        if register := dict(self._device.connection.registers).get("charge"):
            return read_value(self._port, self._unit, register)
        for block in filter(None, map(self._blocks.get, models.STORAGE)):
            is_current = block in fresh or block.model in self._controls
            if self._has_battery and "SoC" in block.last and not is_current:
                block.read(self._port, self._unit)
            if (charge := block.get("SoC")) is not None:
                return charge
        return None

    def _texts(self) -> list[str]:
        common = self._blocks.get(models.COMMON)
        return [common.text(*place) if common else "" for place in models.COMMON_TEXTS]

    def _identity(self, source: Block) -> Identity:
        maker, model, version, serial = self._texts()
        der = self._blocks.keys() & {models.DER_CAPACITY, *_CONTROLS}
        is_meter = source.model in models.METERS or not (der or source.model in models.INVERTERS)
        kind = "meter" if is_meter else "inverter"
        volts = nominal_volts(self._blocks)
        return Identity(maker, model, version, serial, kind, self._listed, source.model, volts)

    def _with_capabilities(self, reading: Reading, available: float | None) -> Reading:
        self._ratings = ratings = read_ratings(self._blocks)
        if isinstance(self._device, Inverter) and math.isinf(ratings.s_max):
            self._ratings = ratings._replace(s_max=(self._device.rating_mva or math.inf) * 1e6)
        status = self._blocks.get(models.STATUS)
        room = math.sqrt(max(self._ratings.s_max**2 - reading.power.real**2, 0.0))
        self._var_available = abs((status and status.get("VArAval")) or room)
        for axis in AXES:  # a function that is in use stays, or it would be left switched on
            if axis not in self._writer.in_force and (
                function := functions.choose(axis, self._blocks, self._ratings, self._has_battery)
            ):
                self._functions[axis] = function
        modes, competitors, limit = self._review_modes()
        return reading._replace(
            available=None if available == 0 < reading.power.real else available,  # unfilled
            ratings=of_battery(ratings, self._blocks) if self._has_battery else ratings,
            limit=limit,
            controls={
                axis: self._control(function, competitors.get(axis), getattr(reading, axis))
                for axis, function in self._functions.items()
            },
            modes=modes,
        )

    def _review_modes(self) -> tuple[tuple[str, ...], dict[str, str], float]:
        """Return all that is enabled, what of it takes an axis over, and the limit that it sets."""
        modes = list(functions.enabled_modes(self._blocks))
        competitors = {axis: name for axis, name in modes if axis == "q"}  # volt-watt only caps P
        limit = math.inf
        for function, value in functions.enabled_functions(self._blocks):
            ours = self._functions.get(function.axis)
            shared = ours is not None and self._is_same(ours, function)
            if shared and function.axis in self._writer.in_force:
                continue
            if function.is_limit and value is not None and value >= 100:
                continue
            unit = "%" if function.base else {"p": " W", "q": " var"}[function.axis]
            text = function.name + ("" if value is None else f" at {value:g}{unit}")
            modes.append((function.axis, text))
            if function.is_limit and not shared and value is not None:
                limit = min(limit, value and value / 100 * self._hundred_percent(function, 1.0))
            elif not function.is_limit and ours and ours.is_limit and ours.model == function.model:
                competitors.setdefault(function.axis, text)
            elif function.is_limit and shared and ours and self._is_standing(ours):
                competitors.setdefault(function.axis, f"a standing limit, {text},")
        if self._has_battery and is_kept_from_grid(self._blocks):
            modes.append(("p", "no charging from the grid (ChaGriSet of model 124)"))
        return tuple(name for _, name in modes), competitors, limit

    def _is_same(self, ours: Function, other: Function) -> bool:
        """A device with both control models may show one limit in each."""
        if ours.model == other.model:
            return ours.enable == other.enable
        shown = [self._blocks[own.model].get(own.point) or 0.0 for own in (ours, other)]
        is_on = self._blocks[ours.model].get(ours.enable) == 1
        return ours.is_limit and other.is_limit and is_on and abs(shown[0] - shown[1]) <= 1

    def _is_standing(self, function: Function) -> bool:
        """A limit whose timer is off, where this node would have set it, is someone else's."""
        has_fallback = isinstance(self._device, Inverter) and self._device.fallback_p_mw is not None
        untimed = self._blocks[function.model].get(function.timer) == 0
        return untimed and self._config.reversion_seconds > 0 and not has_fallback

    def _control(self, function: Function, competitor: str | None, output: float | None) -> Control:
        block = self._blocks[function.model]
        reliable = not self._texts()[0].lower().startswith(UNRELIABLE_TIMERS)
        remaining = block.get(function.timer.replace("Tms", "Rem"))
        seconds, refresh = self._config.reversion_seconds, self._config.refresh_seconds
        if remaining is not None and 0 < remaining <= seconds - refresh:
            self._writer.restart_timer(function.axis)  # its clock may run faster than the node's
        in_force = self._writer.in_force.get(function.axis)
        write_only = block.get(function.point) is None
        excess = 0.0 if output is None or in_force is None else output - in_force
        error = excess if function.is_limit else abs(excess)
        if astray := write_only and error > ASTRAY_SHARE * self._rating:
            self._writer.forget()  # it may have lost the set-point
        return Control(
            function.name,
            has_timer=reliable and function.timer in block.last,
            is_limit=function.is_limit,
            write_only=write_only,
            lacks_rating=functions.lacks_rating(function, block, self._ratings),
            competitor=competitor,
            fault=self._writer.fault(function.axis),
            in_force=in_force,
            astray=astray,
        )

    def _command(self, axis: Axis, value: float, fallback: float | None) -> Command:
        if (function := self._functions.get(axis)) is None:
            raise DeviceError(f"it no longer has a control of {axis.upper()}")
        point = partial(self._point, function)
        timer = point(function.timer)
        revert, revert_enable = point(f"{function.point}Rvrt"), point(f"{function.enable}Rvrt")
        seconds = self._config.reversion_seconds if timer else 0
        reverts_to_fallback = fallback is not None and bool(revert and revert_enable)
        if value == fallback and not reverts_to_fallback:
            seconds = 0  # the timer could only end the fallback
        settings = [
            (timer, min(seconds, MAX_TIMER_SECONDS[timer.type]) if timer else 0),
            (revert_enable if seconds else None, reverts_to_fallback),
            (point(function.mode[0]), function.mode[1]),
        ]
        extras: list[tuple[Register | None, float]] = []
        if revert and seconds and fallback is not None and reverts_to_fallback:
            extras.append(self._in_units(function, revert, fallback))
        if axis == "q":
            extras.append((point("VarSetPri"), REACTIVE_PRIORITY))
        register = self._blocks[function.model].register(function.point)
        assert register is not None  # or the function would not have been chosen
        return Command(
            encoded(settings),
            *self._in_units(function, register, value),
            rating=self._rating if math.isfinite(self._rating) else abs(value),
            enable=encoded([(point(function.enable), function.on)]),
            extras=encoded(extras),
            refresh_seconds=self._config.refresh_seconds if seconds else math.inf,
            latches=function.model == models.IMMEDIATE_CONTROLS and timer is not None,
            mirrored=bool(function.mirror),
        )

    def _in_units(
        self, function: Function, register: Register, value: float
    ) -> tuple[Register, float]:
        """Make a percent point take watts or vars, and keep the value within its 100%."""
        if not function.base:
            return register, value
        base = self._hundred_percent(function, value)
        if not 0 < base < math.inf:  # there are no vars to be had in this direction
            return register, 0.0
        return register._replace(percent_of=base), max(
            0.0 if function.is_limit else -base, min(value, base)
        )

    @property
    def _rating(self) -> float:
        return min(self._ratings.s_max, self._ratings.p_max)

    def _hundred_percent(self, function: Function, value: float) -> float:
        block = self._blocks[function.model]
        return functions.hundred_percent(function, block, self._ratings, self._var_available, value)

    def _point(self, function: Function, name: str) -> Register | None:
        """A point of the function's model, if the device implements it."""
        block = self._blocks[function.model]
        return block.register(name) if name in block.last else None

    def _stored(self, address: int) -> list[int] | None:
        held = (self._blocks[m].stored(address) for m in self._controls if m in self._blocks)
        return next(filter(None, held), None)


class IsMeterError(DeviceError):
    """The device that was taken for an inverter is a meter."""
