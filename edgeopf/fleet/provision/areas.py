"""Which node hosts which buses: one each, by a user's map, or by an automatic split."""

import re
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from pathlib import Path

from edgeopf.csv_table import read_csv
from edgeopf.errors import InputError
from edgeopf.transport.topics import NAME_RULE, is_name
from edgeopf.view import View

Hosts = dict[int, str]  # a bus's id -> the name of its node

MAX_MAP_BYTES = 8 << 20
RESERVED_NAMES = ("broker", "monitor", "operator")

_NUMBER = re.compile(r"\+?[0-9]{1,16}([.,][0-9]{0,20})?([eE]\+?[0-9]{1,2})?")
_THOUSANDS = re.compile(r"[0-9]{1,3}[.,][0-9]{3}")  # 1,000 may be one or a thousand
_NODE_HEADINGS = ("node", "area")
_TOP = -1  # joins the islands' trees into one


def one_per_bus(views: Sequence[View]) -> Hosts:
    return {view.id: f"bus-{view.id}" for view in views}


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


def read_map(path: Path, views: Sequence[View]) -> Hosts:
    """Read a table of buses and their nodes. A bus that it leaves out gets a node of its own."""
    hosts = one_per_bus(views)
    mapped: Hosts = {}
    problems = []
    for line, bus_text, name in _entries(path):
        if (bus := _bus_id(bus_text)) is None:
            problem = f"{bus_text[:40]!r} is no bus id: write a whole number in plain digits"
        elif bus not in hosts:
            problem = f"the case has no bus {bus} in service"
        elif mapped.setdefault(bus, name) != name:
            problem = f"bus {bus} was already given to {mapped[bus][:60]!r}"
        elif not is_name(name):
            problem = f"{name[:60]!r} is no node name: use {NAME_RULE}"
        elif name.lower() in RESERVED_NAMES:
            problem = f"the name {name!r} is reserved"
        else:
            continue
        problems.append(f"{path}, line {line}: {problem}")
    if not mapped and not problems:
        problems.append(f"{path}: no rows of a bus and its node, such as 7,north")
    hosts |= mapped
    spellings: dict[str, str] = {}
    for name in sorted(set(hosts.values())):
        if (first := spellings.setdefault(name.lower(), name)) != name:
            problems.append(f"{path}: the nodes {first!r} and {name!r} differ in case alone")
    if problems:
        raise InputError(*problems)
    return hosts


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
