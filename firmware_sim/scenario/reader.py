"""Read and check a scenario file."""

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from edgeopf._core.methods import METHODS, NODE_METHODS
from edgeopf.demo import FEEDER, UNBALANCED
from edgeopf.errors import InputError
from edgeopf.fleet.provision import areas
from edgeopf.formats import load
from edgeopf.grid import Case
from edgeopf.grid.feeder_options import FeederOptions, checked
from edgeopf.node.config.reader import load_toml
from edgeopf.node.devices import config as devices
from edgeopf.node.devices.config import Inverter, Meter, optional
from edgeopf.profile.clock import clock
from edgeopf.profile.model import PRICE, Profile
from edgeopf.profile.reader import read_profile
from edgeopf.report.units import counted
from edgeopf.tables import Table, shown
from edgeopf.text import some_of
from edgeopf.transport.address import parse_url
from firmware_sim.devices.personalities import BATTERIES, INVERTERS, METERS
from firmware_sim.plant.model import PlantModel, prepare, prepare_feeder
from firmware_sim.scenario.batteries import read_batteries, with_demo_batteries
from firmware_sim.scenario.faults import Fault, read_fault, read_generator, read_time
from firmware_sim.scenario.mismatch import read_mismatch
from firmware_sim.scenario.model import (
    BROKERS,
    SETTLES_PER_STEP,
    SIMULATED,
    Criteria,
    FirmwareSettings,
    NetworkSettings,
    Scenario,
    TimeSettings,
)
from firmware_sim.scenario.names import replace_names

FORMAT = 1
MAX_STEPS = 10_000
MAX_FAULTS = 1000
MAX_LISTED_MOVES = 10
SETTLES_PER_STEP_WITH_BATTERIES = 60  # by default: the time before a step settles costs money
MAX_NODES = 200  # each is a process
MAX_SERVERS = 1500  # each takes two of the bench's sockets


def read_scenario(path: Path, overrides: Mapping[str, Any] | None = None) -> Scenario:
    """`overrides` are keys like "method" or "time.mode" that take the place of the file's."""
    document = load_toml(path, FORMAT)
    for dotted, value in (overrides or {}).items():
        section, _, key = dotted.rpartition(".")
        if isinstance(table := document.setdefault(section, {}) if section else document, dict):
            table[key] = value
    problems: list[str] = []
    try:
        scenario = _parse(document, problems, path)
    except InputError as error:  # of the case or the profile
        raise InputError(*(f"{path}: {own}" for own in problems), *error.problems) from None
    if problems:
        raise InputError(*(f"{path}: {problem}" for problem in problems))
    return scenario


def _parse(document: dict[str, Any], problems: list[str], path: Path) -> Scenario:
    top = Table(document, "", problems)
    top.integer("format", low=1, high=FORMAT)
    plant = _plant(top, path.parent)
    if plant.has_phases:
        replace_names(document, plant, str(path))
    profile_path = _path(top, "profile", path.parent)
    profile = read_profile(profile_path) if profile_path else Profile()
    schedule = _schedule(top.table("time"), profile, profile_path is not None, plant)
    firmware = _firmware(top.table("firmware"), schedule, plant)
    model, inverters = _inverters(top, plant, firmware)
    plant, mismatch = read_mismatch(top.table("plant"), model, firmware.seed)
    scenario = Scenario(
        name=top.text("name", path.stem),
        plant=plant,
        model=model.grid,
        hosts=_hosts(top, model, path.parent),
        mismatch=mismatch,
        profile=profile,
        method=top.choice("method", NODE_METHODS),
        schedule=schedule,
        firmware=firmware,
        network=_network(top.table("network"), plant),
        inverters=inverters,
        meters=_meters(top, plant),
        criteria=_criteria(top.table("pass"), plant),
        batteries=read_batteries(top.table("batteries"), schedule) if "batteries" in top else None,
    )
    if scenario.batteries:
        _check_plans(top, scenario)
    if plant.has_phases and not METHODS[scenario.method].unbalanced:
        top.fault(f"{scenario.method} cannot solve an unbalanced feeder: use newton")
    if len({(own.bus, own.generator) for own in scenario.instruments}) > MAX_SERVERS:
        top.fault(f"more than the limit of {MAX_SERVERS:,} inverters and buses with meters")
    if profile_path:
        _check_columns(profile, plant, profile_path)
    faults = _faults(top, scenario)
    if scenario.criteria.recovery_steps is not None:
        _check_recovery(top, scenario, faults)
    top.finish()
    return replace(scenario, faults=faults, notices=tuple(_notices(scenario)))


def _plant(top: Table, folder: Path) -> PlantModel:
    case = _path(top, "case", folder)
    grid = load(case or (UNBALANCED if top.flag("unbalanced", False) else FEEDER))
    plans = "batteries" in top
    band = FeederOptions(optional(top, "vmin", 0, 2), optional(top, "vmax", 0.1, 10))
    source_voltage = optional(top, "source_voltage_pu", 0.5, 1.5)
    if isinstance(grid, Case):
        if given := band.given() + ["unbalanced"] * top.flag("unbalanced", False):
            top.fault(f"only an OpenDSS feeder takes {' and '.join(given)}")
        grid = with_demo_batteries(grid) if plans and not case else grid
        return prepare(grid, source_voltage, plans)
    top.flag("unbalanced", True)
    if source_voltage is not None:
        top.fault("an OpenDSS feeder takes no source_voltage_pu: use [[plant.source_step]]")
    return prepare_feeder(grid, checked(band), plans)


def _check_plans(top: Table, scenario: Scenario) -> None:
    if not scenario.plant.stores:
        top.fault(f"[batteries]: {scenario.plant.grid.name} has no battery that can be planned")
    if not METHODS[scenario.method].plans:
        top.fault(f"{scenario.method} cannot plan: use newton")
    if scenario.profile.period_problems:
        raise InputError(*scenario.profile.period_problems)


def _hosts(top: Table, plant: PlantModel, folder: Path) -> dict[int, str]:
    stated = top.raw("areas", "devices" if plant.has_phases else "buses")
    if type(stated) not in (int, str) or stated == "" or "\0" in str(stated):
        top.fault(f"areas must be devices, buses, a number or a map's path, not {shown(stated)}")
        stated = 1
    choice = areas.parse(str(stated))
    hosts = areas.choose(plant.grid, folder / choice if isinstance(choice, Path) else choice)
    if (count := len(set(hosts.values()))) > MAX_NODES:
        top.fault(f"{count:,} nodes, and the bench runs at most {MAX_NODES}: see --areas")
    return hosts


def _path(table: Table, key: str, folder: Path) -> Path | None:
    text = table.text(key, "")
    if "\0" in text:
        table.fault(f"{key} must be a file's path, not {shown(text)}")
        return None
    return folder / text if text else None


def _schedule(table: Table, profile: Profile, from_file: bool, plant: PlantModel) -> TimeSettings:
    usual, before = TimeSettings(profile.start, profile.end), len(table.problems)
    schedule = TimeSettings(
        read_time(table, "start", usual.start),
        read_time(table, "end", usual.end),
        round(table.number("step_minutes", usual.step / 60, 1 / 60, 1440) * 60),
        table.number("settle_seconds", usual.settle, 0.001, 86_400),
        table.choice("mode", ("stepped", "real")) == "real",
        table.number("speed", usual.speed, 0.001, 1e6),
        table.number("period_seconds", usual.period_seconds, 0.1, 3600),
        table.number("timeout_seconds", usual.timeout_seconds, 0.1, 3600),
    )
    if "settle_seconds" not in table:
        share = SETTLES_PER_STEP_WITH_BATTERIES if plant.stores else SETTLES_PER_STEP
        schedule = schedule._replace(settle=min(usual.settle, schedule.step / share))
    table.finish()
    if len(table.problems) == before and (cause := _unplayable(schedule, profile, from_file)):
        table.fault(cause)
    return schedule if len(table.problems) == before else usual._replace(real=schedule.real)


def _unplayable(schedule: TimeSettings, profile: Profile, from_file: bool) -> str | None:
    start, end = schedule.start, schedule.end
    if end <= start:
        return f"end ({clock(end)}) must come after start ({clock(start)})"
    if from_file and not profile.start <= start < end <= profile.end:
        return f"the profile covers only {clock(profile.start)} to {clock(profile.end)}"
    if (end - start) / schedule.step > MAX_STEPS:
        return f"more than the limit of {MAX_STEPS:,} steps"
    if schedule.real and schedule.step / schedule.speed < 2 * schedule.period_seconds:
        fastest = schedule.step / (2 * schedule.period_seconds)
        return f"a step must last two periods to settle, so speed may be at most {fastest:g}"
    if not schedule.real and schedule.settle * SETTLES_PER_STEP > schedule.step:
        return f"settle_seconds may be at most {schedule.step / SETTLES_PER_STEP:g} at this step"
    return None


def _firmware(table: Table, schedule: TimeSettings, plant: PlantModel) -> FirmwareSettings:
    period = schedule.period_seconds if schedule.real else schedule.step
    usual = FirmwareSettings(math.ceil(period * (5 if schedule.real else 1.5)))
    firmware = FirmwareSettings(
        table.integer("reversion_seconds", usual.reversion_seconds, 0, 2**31),
        table.number("ramp_percent_per_second", usual.ramp_percent_per_second, 1e-3, 1e4),
        table.number("noise_percent", usual.noise_percent, 0, 20),
        table.flag("line_meters", usual.line_meters),
        table.integer("seed", usual.seed),
        metered_lines=frozenset(_members(table, "metered_lines", plant.real_lines, "lines by row")),
        meters=table.choice("meters", tuple(METERS)),
        substation_meters=table.flag("substation_meters", plant.has_phases),
    )
    if plant.has_phases:
        loaded = (view.id for view in plant.grid.views if view.phases and view.phases.loads)
        firmware = firmware._replace(metered_buses=frozenset(loaded))
    if "metered_buses" in table:
        buses = _members(table, "metered_buses", plant.buses, "buses of the case")
        firmware = firmware._replace(metered_buses=frozenset(buses))
    if 0 < firmware.reversion_seconds <= period:
        table.fault(f"reversion_seconds must be longer than the {period:g} s between set-points")
    table.finish()
    return firmware


def _network(table: Table, plant: PlantModel) -> NetworkSettings:
    usual = NetworkSettings()
    external = _members(table, "external_nodes", plant.buses, "buses of the case")
    network = NetworkSettings(
        table.text("host", usual.host),
        table.text("broker", usual.broker),
        table.integer("first_port", 0, 0, 64_000),
        frozenset(external),
        table.number("start_seconds", usual.start_seconds, 1, 86_400),
    )
    if ":" in network.host or network.host == "0.0.0.0" or not devices.split_address(network.host):
        wanted = "the name or IPv4 address by which the nodes reach this machine"
        table.fault(f"host must be {wanted}, not {shown(network.host)}")
    if network.broker not in BROKERS:
        try:
            if "://" not in network.broker:
                raise InputError(f"broker must be a URL, or one of {', '.join(BROKERS)}")
            parse_url(network.broker)
        except InputError as error:
            table.fault(str(error))
    table.finish()
    return network


def _members(table: Table, key: str, known: list[int], what: str) -> list[int]:
    values = table.raw(key, [])
    if isinstance(values, list) and all(type(own) is int and own in known for own in values):
        return values
    table.fault(f"{key} must be a list of {what}, not {shown(values)}")
    return []


def _inverters(
    top: Table, plant: PlantModel, firmware: FirmwareSettings
) -> tuple[PlantModel, dict[int, Inverter]]:
    units, stated = dict(plant.units), dict[int, Inverter]()
    for table in top.tables("inverter"):
        row = read_generator(table, "generator", plant)
        if row not in units:
            continue
        solar = table.flag("solar", units[row].solar)
        kinds = BATTERIES if units[row].store else INVERTERS
        if units[row].store and (solar or "address" in table):
            table.fault("a battery is not solar, and the bench takes no external one")
        if "address" in table:
            inverter = devices.parse_inverter(table, plant.grid.views, firmware.reversion_seconds)
        else:
            inverter = devices.parse_dispatch(table, row, SIMULATED)
            name = table.choice("firmware", tuple(kinds))
            link = table.choice("link", ("tcp", "rtu", "serial"))
            units[row] = units[row]._replace(personality=name, link=link, axes=kinds[name].axes)
            table.finish()
        if stated.setdefault(row, inverter) is not inverter:
            table.fault(f"generator {row} is listed twice")
        if solar and math.isinf(units[row].generator.p_max):
            table.fault("a solar generator needs a finite Pmax")
        axes = "".join(axis for axis in units[row].axes if axis in inverter.control)
        units[row] = units[row]._replace(solar=solar, axes=axes)
        if inverter.rating_mva:
            units[row] = units[row]._replace(rating=inverter.rating_mva / plant.grid.base_mva)
    for row, unit in units.items():
        if math.isinf(unit.rating):
            top.fault(f"generator {row} has an infinite limit: give its [[inverter]] a rating_mva")
    inverters = {row: stated.get(row, Inverter(row, SIMULATED)) for row in units}
    sunny = frozenset(row for row, unit in units.items() if unit.solar and plant.stores)
    return replace(plant, grid=replace(plant.grid, solar=sunny), units=units), inverters


def _meters(top: Table, plant: PlantModel) -> dict[int, Meter]:
    meters: dict[int, Meter] = {}
    for table in top.tables("meter"):
        meter = devices.parse_meter(table, plant.grid.views)
        if meter.line is not None:
            table.fault("the bench takes external meters of loads, not of lines")
        if plant.has_phases:
            table.fault("the bench takes no external meter on an unbalanced feeder")
        if meters.setdefault(meter.bus, meter) is not meter:
            table.fault(f"bus {meter.bus} is listed twice")
    return meters


def _criteria(table: Table, plant: PlantModel) -> Criteria:
    criteria = Criteria(
        table.number("max_voltage_excess_pu", Criteria().max_voltage_excess_pu, 0, 1),
        optional(table, "max_cost_gap_percent", 0),
        optional(table, "max_solve_seconds", 0),
        table.integer("max_impaired_steps") if "max_impaired_steps" in table else None,
        table.integer("recovery_steps") if "recovery_steps" in table else None,
        tuple(_members(table, "reverted", list(plant.units), "generators with inverters")),
        optional(table, "max_attainable_gap_percent", 0),
        optional(table, "min_solar_percent", 0),
        optional(table, "max_unmeasured_excess_pu", 0, 1),
        table.integer("max_extra_tap_moves") if "max_extra_tap_moves" in table else None,
        table.number("max_battery_excess_percent", 0.0, 0, 100) if plant.stores else None,
        optional(table, "min_earnings_percent") if plant.stores else None,
    )
    table.finish()
    return criteria


def _faults(top: Table, scenario: Scenario) -> tuple[Fault, ...]:
    faults = []
    for table in top.tables("fault"):
        before = len(table.problems)
        faults.append(read_fault(table, scenario.plant))
        if len(table.problems) == before and (cause := _ineffective(faults[-1], scenario)):
            table.fault(cause)
        if len(faults) > MAX_FAULTS:
            top.fault(f"more than the limit of {MAX_FAULTS:,} faults")
            break
    return tuple(sorted(faults, key=lambda fault: fault.start))


def _ineffective(fault: Fault, scenario: Scenario) -> str | None:
    """Say why a fault could not be played: a test that silently does not run would pass."""
    schedule, network = scenario.schedule, scenario.network
    bus = scenario.plant.label("bus", fault.bus or 0)
    if not fault.overlaps(schedule.start, schedule.end):
        return f"it is outside the run, from {clock(schedule.start)} to {clock(schedule.end)}"
    if not schedule.real and not any(map(fault.active, schedule.times)):
        return "no step begins while it lasts; lengthen it, or shorten step_minutes"
    if fault.kind == "node_killed" and scenario.is_external(scenario.hosts[fault.bus or 0]):
        return f"the bench cannot kill the external node of {bus}"
    if len({scenario.hosts[end] for end in fault.buses}) == 1:
        return "one node hosts both buses, so no link lies between them"
    if fault.kind == "broker_down" and network.broker not in BROKERS:
        return "the bench cannot stop a broker that it did not start"
    if fault.kind == "link" and network.broker not in BROKERS and parse_url(network.broker).tls:
        return "the bench cannot disturb links inside TLS"
    here = [own for own in scenario.instruments if own.bus == fault.bus]
    if fault.kind.startswith("sensor_") and not here:
        return f"no simulated meter or inverter measures the voltage of {bus}"
    if fault.kind.startswith(("device_", "false_load")):
        has_meter = any(
            own.is_of_load if fault.kind == "false_load" else own.generator is None for own in here
        )
        if fault.bus is not None and not has_meter and fault.bus not in scenario.meters:
            return f"{bus} has no meter (metered_buses)"
        inverter = scenario.inverters.get(fault.generator or -1)
        if fault.bus in scenario.meters or (inverter and inverter.connection != SIMULATED):
            return "the bench cannot disturb a device that it does not simulate"
    return None


def _check_recovery(top: Table, scenario: Scenario, faults: tuple[Fault, ...]) -> None:
    allowed = (scenario.criteria.recovery_steps or 0) * scenario.schedule.step
    if not any(fault.end + allowed <= scenario.schedule.times[-1] for fault in faults):
        top.fault("[pass]: recovery_steps needs a fault that ends that many steps before the run")


def _check_columns(profile: Profile, plant: PlantModel, path: Path) -> None:
    peaks = {
        "load": {view.id: view.p_load for view in plant.grid.views},
        "solar": {row: unit.generator.p_max for row, unit in plant.units.items() if unit.solar},
    }
    problems = []
    for (kind, element), column in profile.columns.items():
        noun = "bus" if kind == "load" else "solar generator"
        if element is not None and element not in peaks[kind]:
            problems.append(f"column {kind}_{element}: the case has no {noun} {element}")
        elif element is not None and not peaks[kind][element] and any(column.values):
            problems.append(f"column {kind}_{element}: the case has no load there to scale")
    if problems:
        raise InputError(*(f"{path}: {problem}" for problem in problems))


def _notices(scenario: Scenario) -> list[str]:
    plant, columns = scenario.plant, scenario.profile.columns
    notices = [*plant.grid.notices, *scenario.profile.notices]
    if others := [str(row) for row, unit in plant.units.items() if not (unit.solar or unit.store)]:
        notices.append(
            f"generators not taken for solar, and so always available: {some_of(others)}"
        )
    for kind in ("load", "solar"):
        if columns and (kind, None) not in columns:
            notices.append(f"the profile has no column {kind}, so the synthetic day's fills in")
    if scenario.batteries and columns and PRICE not in columns:
        notices.append("the profile has no column price, so the synthetic day's fills in")
    elif not scenario.batteries and PRICE in columns:
        notices.append("the column price is used only with [batteries]")
    notices += [
        f"the house at {plant.label('bus', own.bus)} is on phase {own.new}, and not {own.old} as "
        f"the model says: {some_of(own.elements)}"
        for own in plant.differences.moves[:MAX_LISTED_MOVES]
    ]
    if (more := len(plant.differences.moves) - MAX_LISTED_MOVES) > 0:
        notices.append(f"{counted(more, 'more house')} on another phase than the model says")
    schedule = scenario.schedule
    rows = {time for column in columns.values() for time in column.times}
    if skipped := {t for t in rows if schedule.start <= t < schedule.end} - set(schedule.times):
        between = counted(len(skipped), "row")
        notices.append(f"no step begins at {between} of the profile: see step_minutes")
    external = any(own.connection != SIMULATED for own in scenario.inverters.values())
    if (external or scenario.meters) and not scenario.schedule.real:
        notices.append("external devices keep their own clock: as a rule they need real time")
    return notices
