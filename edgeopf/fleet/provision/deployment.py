"""Turn a grid into a folder with all that its nodes, its broker and its monitor need."""

import json
import re
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from edgeopf import codec
from edgeopf._core.methods import METHODS, NODE_METHODS
from edgeopf.errors import InputError
from edgeopf.files import decode
from edgeopf.fleet.monitor.config import MonitorConfig, dump_monitor_config
from edgeopf.fleet.monitor.labels import labels_of
from edgeopf.fleet.provision import areas, numbering, services, toml_merge
from edgeopf.fleet.provision.changes import ChangeSet, Summary
from edgeopf.fleet.provision.configs import node_configs
from edgeopf.fleet.provision.toml_merge import Trace
from edgeopf.grid import Grid
from edgeopf.grid.feeder_options import FeederOptions
from edgeopf.node.config.reader import (
    MAX_CONFIG_BYTES,
    PERIOD_RANGE,
    TIMEOUT_RANGE,
    NodeConfig,
    Timing,
    load_toml,
    read_config,
)
from edgeopf.node.config.roles import STEP_RANGE, Planning
from edgeopf.node.config.writer import dump_config
from edgeopf.node.devices import parse_devices
from edgeopf.tables import MAX_ROW, Table
from edgeopf.transport.address import Broker, parse_url
from edgeopf.transport.topics import NAME_RULE, Topics, is_name, is_prefix
from edgeopf.view import MAX_PERIODS, Method, Settings, View

FORMAT = 1
RECORD = "provision.json"
DEBIAN_PORT = 1883
MAX_NODES = 10_000
_GENERATED = re.compile(r"(nodes/|broker/)?[\w@][\w@.-]*", re.ASCII)


class Choices(NamedTuple):
    """The options that a later run takes over unless it is given others."""

    method: Method = "newton"
    period_seconds: float = Timing().period_seconds
    timeout_seconds: float = Timing().timeout_seconds
    prefix: str = Topics().prefix
    broker_dir: str = ""  # where the broker's files will be; empty: where they are written
    acl_plugin: str = ""  # the path of Mosquitto 2.1's; empty: the option acl_file
    unbalanced: bool = False  # read a pandapower network by phase
    feeder: FeederOptions = FeederOptions()
    horizon_hours: float = 0.0  # 0: the nodes do not plan
    plan_step_minutes: float = Planning(0).step_minutes
    final_charge: float | None = None  # percent; None: the charge that the case states

    @property
    def planning(self) -> Planning | None:
        periods = round(self.horizon_hours * 60 / self.plan_step_minutes)
        return Planning(periods, self.plan_step_minutes) if self.horizon_hours else None


class _Record(NamedTuple):
    """What the last run did."""

    format: int
    choices: Choices
    area_count: int  # of an automatic split, or 0
    hosts: dict[str, str]  # by bus
    files: dict[str, Trace]
    device_buses: tuple[int, ...] = ()  # where the nodes stand, after --areas devices
    numbers: numbering.Numbers = {}  # noqa: RUF012 (never written)


def remembered(folder: Path) -> Choices:
    """The options of the folder's last run, or the defaults."""
    return _read_record(ChangeSet(folder)).choices


def provision(
    grid: Grid,
    folder: Path,
    url: str,
    *,
    insecure: bool = False,
    split: areas.Areas | None = None,
    renew: Collection[str] = (),
    **options: Any,
) -> tuple[list[NodeConfig], Summary]:
    """Write or update the folder. `options` are fields of `Choices`."""
    changes = ChangeSet(folder)
    last = _read_record(changes)
    choices = _checked(last.choices._replace(**options))
    broker = _choose_broker(url, insecure, changes.notes)._replace(prefix=choices.prefix)
    numbers: numbering.Numbers = {}
    if grid.problem:
        grid, numbers, shifted = numbering.keep_numbers(grid, grid.problem, last.numbers)
        if shifted and numbers != last.numbers:
            changes.notes.append(
                "buses and elements keep the ids and rows of the last run, which devices and "
                "inputs refer to; `solve` numbers this file otherwise, so compare by name"
            )
    if split is None:
        split = "devices" if last.device_buses else last.area_count or None
    hosts = _choose_hosts(grid, split, last)
    timing = Timing(choices.period_seconds, choices.timeout_seconds)
    configs = node_configs(grid, broker, Settings(choices.method), timing, hosts, choices.planning)
    operator = ""
    if broker.tls:
        from edgeopf.fleet.provision.credentials import plan_credentials

        names = [config.name for config in configs]
        operator = plan_credentials(changes, names, broker.host, renew)
    elif renew:
        raise InputError("--renew has no credential to renew with --insecure")

    traces = {}
    for name, text in _generate(grid, configs, folder, choices, operator).items():
        update = toml_merge.update_toml if name.endswith(".toml") else toml_merge.update_text
        traces[name] = update(changes, name, text, last.files.get(name))
    if broker.tls:  # Mosquitto 2.1 warns that it will refuse an ACL that others can read
        changes.make_secret("broker/acl")
    for name in sorted(last.files.keys() - traces.keys()):
        toml_merge.retire(changes, name, last.files[name])
    record = _Record(
        FORMAT,
        choices,
        area_count=split if isinstance(split, int) else 0,
        hosts={str(bus): name for bus, name in hosts.items()},
        files=traces,
        device_buses=tuple(areas.device_buses(grid)) if split == "devices" else (),
        numbers=numbers,
    )
    changes.put(RECORD, json.dumps(codec.encode(record), indent=1) + "\n")
    summary = changes.apply()
    summary.notes.extend(_faults_in_edited_configs(folder, summary))
    summary.notes.extend(_free_source_voltages(folder, configs))
    return configs, summary


def _checked(choices: Choices) -> Choices:
    problems: list[str] = []
    options = {"--period": choices.period_seconds, "--timeout": choices.timeout_seconds}
    options |= {"--horizon": choices.horizon_hours, "--plan-step": choices.plan_step_minutes}
    table = Table(options, "", problems)
    table.number("--horizon", None, 0)
    table.number("--plan-step", None, *STEP_RANGE)
    if not problems and (planning := choices.planning):
        if not 2 <= planning.periods <= MAX_PERIODS:
            problems.append(f"--horizon must hold 2 to {MAX_PERIODS:,} periods of --plan-step")
        if not METHODS[choices.method].plans:
            problems.append(f"{choices.method} cannot plan: use --method newton, or --horizon 0")
    table.number("--period", None, *PERIOD_RANGE)
    table.number("--timeout", None, *TIMEOUT_RANGE)
    if not is_prefix(choices.prefix):
        problems.append(f"--prefix must be levels joined by '/', each of {NAME_RULE}")
    if choices.broker_dir and not choices.broker_dir.startswith("/"):
        problems.append("--broker-dir must be an absolute path")
    if choices.acl_plugin and not re.fullmatch(r"/[\w./+-]+", choices.acl_plugin, re.ASCII):
        problems.append("--acl-plugin must be an absolute path, without spaces")
    if problems:
        raise InputError(*problems)
    return choices


def _choose_broker(url: str, insecure: bool, notes: list[str]) -> Broker:
    broker = parse_url(url)
    if broker.username or broker.password:
        raise InputError(
            "the broker's URL must hold no user or password; for a broker that wants them, "
            "add username and password_file to each config's [broker] table"
        )
    if insecure and broker.tls:
        raise InputError("--insecure means no TLS, so the broker's URL must start with mqtt://")
    if insecure:
        notes.append("with --insecure, anyone who reaches the broker can command every node")
    elif not broker.tls:
        broker = parse_url(f"mqtts://{url.strip().rpartition('://')[2]}")
        notes.append(f"the nodes will use TLS, at {broker}; plain MQTT needs --insecure")
    if broker.port == DEBIAN_PORT:
        notes.append(
            f"Debian's own Mosquitto service holds port {DEBIAN_PORT}: on the broker's host, run "
            "`systemctl disable --now mosquitto`, or choose another port"
        )
    return broker


def _choose_hosts(grid: Grid, split: areas.Areas | None, last: _Record) -> areas.Hosts:
    earlier = {int(bus): name for bus, name in last.hosts.items()}
    if split == "devices":
        earlier = {bus: earlier[bus] for bus in last.device_buses if bus in earlier}
    hosts = areas.choose(grid, split, earlier)
    if (nodes := len(set(hosts.values()))) > MAX_NODES:
        raise InputError(f"{nodes:,} nodes are more than the limit of {MAX_NODES:,}: use --areas")
    return hosts


def _broker_home(folder: Path, choices: Choices) -> PurePosixPath:
    home = PurePosixPath(choices.broker_dir or folder.resolve() / "broker")
    if not str(home).isprintable() or str(home).endswith(" "):
        raise InputError(f"Mosquitto's config cannot hold the path {str(home)!r}")
    return home


def _generate(
    grid: Grid, configs: Sequence[NodeConfig], folder: Path, choices: Choices, operator: str
) -> dict[str, str]:
    """Return the text of every file but the credentials."""
    broker, home = configs[0].broker, _broker_home(folder, choices)
    files = {}
    for config in configs:
        text = dump_config(config._replace(broker=_with_credential(broker, config.name)))
        if len(text.encode()) > MAX_CONFIG_BYTES:
            raise InputError(f"{config.name} has too many buses for one config: use more areas")
        files[f"nodes/{config.name}.toml"] = text
    buses = {config.name: tuple(view.id for view in config.views) for config in configs}
    labels = labels_of(grid, grid.problem) if grid.problem else None
    monitor = MonitorConfig(grid.name, _with_credential(broker, "monitor"), buses, labels)
    files["monitor.toml"] = dump_monitor_config(monitor)
    files["edgeopf-node@.service"] = services.NODE_UNIT
    files["broker/mosquitto.conf"] = services.mosquitto_config(broker, home, choices.acl_plugin)
    files["broker/edgeopf-broker.service"] = services.broker_unit(broker, home)
    if broker.tls:
        files["broker/acl"] = services.access_list(configs, Topics(broker.prefix), operator)
    return files


def _with_credential(broker: Broker, name: str) -> Broker:
    if not broker.tls:
        return broker
    return broker._replace(
        ca_file=Path("ca.pem"), cert_file=Path(f"{name}.crt"), key_file=Path(f"{name}.key")
    )


def _faults_in_edited_configs(folder: Path, summary: Summary) -> list[str]:
    """A user's device may belong to a generator that the case no longer has."""
    backed_up = {Path(name).stem for name in summary.written if name.startswith("replaced/")}
    faults: list[str] = []
    for name in summary.written:
        if name.startswith("nodes/") and Path(name).name in backed_up:
            try:
                read_config(folder / name)
            except InputError as error:
                faults += error.problems
    return faults


def _free_source_voltages(folder: Path, configs: Sequence[NodeConfig]) -> Iterator[str]:
    """The solve would choose such a voltage, and no node can command it."""
    for config in configs:
        for view in config.views:
            if view.reference_angle is None or view.v_min == view.v_max or view.phases:
                continue
            if not _measures_voltage(folder / f"nodes/{config.name}.toml", config, view):
                yield (
                    f"the voltage of reference bus {view.id} is neither fixed nor measured, and no "
                    f"node can command it: give {config.name} a meter there with nominal_volts, "
                    "publish vm_pu as an input, or set the bus's Vmin and Vmax to its real voltage"
                )


def _measures_voltage(path: Path, config: NodeConfig, view: View) -> bool:
    devices = parse_devices(load_toml(path).get("devices", {}), config.views, PERIOD_RANGE[0], [])
    rows = {unit.row for unit in view.generators}
    here = [own.connection for own in devices.meters if own.bus == view.id]
    here += [own.connection for own in devices.inverters if own.generator in rows]
    return any(connection.nominal_volts for connection in here)


def _read_record(changes: ChangeSet) -> _Record:
    data, path = changes.read(RECORD), changes.folder / RECORD
    if data is None:
        return _Record(FORMAT, Choices(), 0, {}, {})
    try:
        document = codec.loads(decode(data, str(path)))
        if document["format"] <= FORMAT:
            return _sound(codec.decode(_Record, document))
    except (ValueError, LookupError, TypeError):
        raise InputError(f"{path}: damaged; delete it and give all options again") from None
    raise InputError(f"{path}: it needs a newer edgeopf; this one reads format {FORMAT}")


def _sound(record: _Record) -> _Record:
    """Names become paths of files that may be written or removed."""
    hosts_fit = all(int(bus) >= 0 and is_name(name) for bus, name in record.hosts.items())
    names_fit = hosts_fit and all(map(_GENERATED.fullmatch, record.files))
    numbers = (number for known in record.numbers.values() for number in known.values())
    if not all(0 < number < MAX_ROW // 2 for number in numbers):
        raise ValueError("not an id or a row")
    if any(len(set(known.values())) < len(known) for known in record.numbers.values()):
        raise ValueError("one number for two names")
    if not names_fit or record.choices.method not in NODE_METHODS:
        raise ValueError("not a name or a method")
    return record
