"""Which node hosts which buses: one each, one at each device, by a map, or by a split."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from itertools import chain, count
from pathlib import Path
from typing import Literal

from edgeopf.csv_table import read_csv
from edgeopf.errors import InputError
from edgeopf.grid import Grid
from edgeopf.transport.topics import NAME_RULE, is_name
from edgeopf.view import View

Hosts = dict[int, str]  # a bus's id -> the name of its node
Areas = int | Path | Literal["buses", "devices"]

MAX_MAP_BYTES = 8 << 20
RESERVED_NAMES = ("broker", "monitor", "operator")

_NUMBER = re.compile(r"\+?[0-9]{1,16}([.,][0-9]{0,20})?([eE]\+?[0-9]{1,2})?")
_THOUSANDS = re.compile(r"[0-9]{1,3}[.,][0-9]{3}")  # 1,000 may be one or a thousand
_NODE_HEADINGS = ("node", "area")
_TOP = -1  # joins the islands' trees into one
_NAME_LENGTH = 40  # leaves room for a bus's id in a certificate's 64 characters
# Windows keeps these for devices, with any suffix, and configs pass through users' laptops.
_NO_FILE_NAME = re.compile(r"(con|prn|aux|nul|com[0-9]|lpt[0-9])(\..*)?", re.IGNORECASE)


def parse(text: str) -> Areas:
    """Read the value of --areas."""
    if re.fullmatch(r"[+-]?[0-9]{1,12}", text):
        return int(text)
    return "buses" if text == "buses" else "devices" if text == "devices" else Path(text)


def choose(grid: Grid, areas: Areas | None, earlier: Mapping[int, str] | None = None) -> Hosts:
    """Give each bus a node. `earlier` are the buses' nodes, where those are to be kept."""
    earlier = earlier or {}
    if isinstance(areas, int):
        return split(grid.views, areas, earlier)
    if isinstance(areas, Path):
        return read_map(areas, grid)
    if areas == "devices":
        return by_devices(grid, earlier)
    kept = {} if areas else {view.id: earlier[view.id] for view in grid.views if view.id in earlier}
    return one_per_bus(grid, kept)


def one_per_bus(grid: Grid, kept: Mapping[int, str] | None = None) -> Hosts:
    """A node for each bus but those that are `kept` at theirs.

    A feeder's buses are known by their names, and a balanced case's by their ids.
    """
    ids = [view.id for view in grid.views]
    if grid.problem:
        return _node_names(ids, grid.bus_names, kept or {})
    return {bus: (kept or {}).get(bus, f"bus-{bus}") for bus in ids}


def by_devices(grid: Grid, earlier: Mapping[int, str] | None = None) -> Hosts:
    """A node at each reference bus and each bus with something to dispatch.

    Any other bus joins the node that is the fewest lines away, through its neighbour on that path,
    so each area is connected. `earlier` has the nodes of the last such choice, by their own bus.
    They keep their names, and with those their credentials.
    """
    sites = device_buses(grid)
    kept = {bus: earlier[bus] for bus in sites if earlier and bus in earlier}
    hosts = _node_names(sites, grid.bus_names, kept)
    for bus, parent in breadth_first(sites, neighbours(grid.views)).items():
        hosts[bus] = hosts.get(bus) or hosts[parent]
    return hosts


def device_buses(grid: Grid) -> list[int]:
    return [
        view.id
        for view in grid.views
        if view.reference_angle is not None
        or any(g.p_min < g.p_max or g.q_min < g.q_max or g.terminals for g in view.generators)
    ]


def _node_names(buses: list[int], names: Mapping[int, str], kept: Mapping[int, str]) -> Hosts:
    """Name a node after each bus. A bus whose name is fit as it stands has the first claim to it.

    No two differ in case alone, since they become names of files.
    """
    hosts, taken = dict(kept), {name.lower() for name in (*RESERVED_NAMES, *kept.values())}
    new = (bus for bus in buses if bus not in kept)
    for bus in sorted(new, key=lambda bus: not is_name(names.get(bus, ""))):
        stem = _fit_name(names.get(bus, ""))
        numbered = f"{stem or 'bus'}-{bus}"
        choices = chain([stem, numbered], (f"{numbered}-{n}" for n in count(2)))
        hosts[bus] = next(name for name in choices if name and name.lower() not in taken)
        taken.add(hosts[bus].lower())
    return {bus: hosts[bus] for bus in buses}


def _fit_name(name: str) -> str:
    """The name without its accents, and with a hyphen for each run of other characters."""
    letters = unicodedata.normalize("NFKD", name.replace("ß", "ss"))
    plain = "".join(letter for letter in letters if not unicodedata.combining(letter))
    stem = re.sub(r"[^A-Za-z0-9._-]+", "-", plain).strip("._-")[:_NAME_LENGTH].rstrip(".")
    return f"bus-{stem}" if _NO_FILE_NAME.fullmatch(stem) else stem


def neighbours(views: Sequence[View]) -> dict[int, list[int]]:
    """Return the buses at the far ends of each bus's lines."""
    return {view.id: sorted({line.far_end(view.id) for line in view.lines}) for view in views}


def split(views: Sequence[View], count: int, earlier: Mapping[int, str] | None = None) -> Hosts:
    """Split the grid into `count` areas of like size, each connected if the islands allow.

    An earlier split into as many areas is kept, since buses are wired to their devices.
    """
    if not 1 <= count <= len(views):
        raise InputError(f"cannot split {len(views)} buses into {count} areas")
    names = [f"area-{number}" for number in range(1, count + 1)]
    near = neighbours(views)
    kept = {bus: name for bus, name in (earlier or {}).items() if bus in near}
    if set(kept.values()) == set(names):
        for bus, parent in breadth_first(kept, near).items():  # new buses join the nearest area
            kept[bus] = kept.get(bus) or kept[parent]
        return dict.fromkeys(near, names[0]) | kept

    parents: dict[int, int] = {}
    for root in near:
        if root not in parents:
            parents |= breadth_first([root], near)
    hosts: Hosts = {}
    for left in range(count, 1, -1):
        for bus in _cut_subtree(parents, left):
            hosts[bus] = names[left - 1]
            del parents[bus]
    return hosts | dict.fromkeys(parents, names[0])


def breadth_first(roots: Iterable[int], near: Mapping[int, list[int]]) -> dict[int, int]:
    """Return the parent of each bus that the roots reach, with parents before their children."""
    parents = dict.fromkeys(roots, _TOP)
    queue = list(parents)
    for bus in queue:
        found = [other for other in near[bus] if other not in parents]
        parents.update(dict.fromkeys(found, bus))
        queue += found
    return parents


def _cut_subtree(parents: Mapping[int, int], areas_left: int) -> set[int]:
    """Return the subtree nearest to a fair share that leaves a bus for each other area."""
    sizes = dict.fromkeys([_TOP, *parents], 1)
    for bus in reversed(list(parents)):
        sizes[parents[bus]] += sizes[bus]
    share, most = len(parents) / areas_left, len(parents) - (areas_left - 1)
    head = min((bus for bus in parents if sizes[bus] <= most), key=lambda b: abs(sizes[b] - share))
    subtree = {head}
    for bus, parent in parents.items():
        if parent in subtree:
            subtree.add(bus)
    return subtree


def read_map(path: Path, grid: Grid) -> Hosts:
    """Read a table of buses and their nodes. A bus that it leaves out gets a node of its own.

    An OpenDSS feeder's buses are given by name, and all others by id.
    """
    ids = {view.id for view in grid.views}
    by_name = bool(grid.problem and grid.problem.feeder.files)
    named = {name.lower(): bus for bus, name in grid.bus_names.items()}
    mapped: Hosts = {}
    problems = []
    for line, bus_text, name in _entries(path):
        bus = _bus_named(bus_text, named) if by_name else _bus_id(bus_text)
        if bus is None and by_name:
            problem = f"the feeder has no bus named {bus_text[:40]!r} in service"
        elif bus is None:
            problem = f"{bus_text[:40]!r} is no bus id: write a whole number in plain digits"
        elif bus not in ids:
            problem = f"the case has no bus {bus} in service"
        elif mapped.setdefault(bus, name) != name:
            problem = (
                f"bus {bus_text if by_name else bus} was already given to {mapped[bus][:60]!r}"
            )
        elif not is_name(name):
            problem = f"{name[:60]!r} is no node name: use {NAME_RULE}"
        elif name.lower() in RESERVED_NAMES:
            problem = f"the name {name!r} is reserved"
        else:
            continue
        problems.append(f"{path}, line {line}: {problem}")
    if not mapped and not problems:
        problems.append(f"{path}: no rows of a bus and its node, such as 7,north")
    hosts = one_per_bus(grid, mapped)
    spellings: dict[str, str] = {}
    for name in sorted(set(hosts.values())):
        if (first := spellings.setdefault(name.lower(), name)) != name:
            problems.append(f"{path}: the nodes {first!r} and {name!r} differ in case alone")
    if problems:
        raise InputError(*problems)
    return hosts


def _bus_named(text: str, named: Mapping[str, int]) -> int | None:
    number = _bus_id(text)
    return named.get(text.lower(), None if number is None else named.get(str(number)))


def _bus_id(text: str) -> int | None:
    """Spreadsheets also write 70 as 70.0, 70,00 or 7.0E+01."""
    if not _NUMBER.fullmatch(text) or _THOUSANDS.fullmatch(text):
        return None
    number = Fraction(text.replace(",", "."))
    return number.numerator if number.denominator == 1 else None


def _entries(path: Path) -> list[tuple[int, str, str]]:
    """Return the line, bus and node of each row. Without a header, the bus comes first."""
    _, header, rows = read_csv(path, MAX_MAP_BYTES, lambda cells: bool(_columns(cells)))
    titles = header.cells if header else []
    bus, node = _columns(titles) or (0, 1)
    return [(row.line, row.cell(bus), row.cell(node)) for row in rows if row.cells != titles]


def _columns(cells: list[str]) -> tuple[int, int] | None:
    titles = [cell.lower() for cell in cells]
    node = next((word for word in _NODE_HEADINGS if word in titles), None)
    return (titles.index("bus"), titles.index(node)) if node and "bus" in titles else None
