"""What nodes publish, as typed records. A node may be faulty, so every field is checked."""

from typing import Any, Literal, NamedTuple

from edgeopf import codec
from edgeopf.node import conductors
from edgeopf.node.config.reader import BASE_MVA_RANGE
from edgeopf.node.telemetry.results import FORMAT
from edgeopf.tables import MAX_NUMBER
from edgeopf.view import GROUND, Answer, Method, Phases, View

MAX_REPORT_BYTES = 1 << 20
MAX_SOLVE_SECONDS = 1e9


class NodeStatus(NamedTuple):
    """A message on a status topic."""

    state: Literal["online", "stopped", "offline"]
    period_seconds: float = 0.0
    errors: tuple[str, ...] = ()
    neighbours_down: tuple[str, ...] = ()
    dropped: int = 0
    version: str = "0.1.0"  # the release; that one does not say


class PhaseReport(NamedTuple):
    node: int
    vm: float


class BandReport(NamedTuple):
    nodes: tuple[int, ...]
    vm: float
    vmin: float
    vmax: float | None


class BusReport(NamedTuple):
    """One bus of a result: the problem that was solved there, and the answer."""

    status: Literal["optimal", "degraded", "infeasible", "not_converged"]
    view: View
    answer: Answer
    name: str | None = None
    vm: float | None = None  # the real voltage that the node expects; the answer has the model's
    vm_measured: float | None = None
    # At a bus with phases. These voltages and bands are the real ones too.
    phases: tuple[PhaseReport, ...] = ()
    bands: tuple[BandReport, ...] = ()
    measured: dict[str, float] = {}  # noqa: RUF012 (never written)

    @property
    def planned_vm(self) -> float:
        return self.answer.vm if self.vm is None else self.vm

    def measured_across(self, nodes: tuple[int, ...]) -> float | None:
        """In p.u. of the band on those nodes, or of the bus's base if it has none."""
        view = self.view
        terminal = conductors.terminal_named(view, ".".join(map(str, nodes)))
        if not (terminal and view.phases):
            return None
        vm = self.measured.get(conductors.name_of(view, terminal))
        base = next((band.base for band in view.phases.bands if band.terminal == terminal), 1.0)
        return None if vm is None else vm * conductors.stated_base(view, terminal) / base


class Report(NamedTuple):
    """A message on a result topic."""

    round: str
    method: Method
    base_mva: float
    degraded: bool
    solve_seconds: float
    buses: tuple[BusReport, ...]
    reasons: tuple[str, ...] = ()
    late: bool = False


def read_status(payload: bytes) -> NodeStatus:
    """Raises ValueError if the payload is no status."""
    document = _document(payload)
    try:
        links = document.get("neighbours", {})
        document["neighbours_down"] = [name for name, state in links.items() if state != "up"]
        document["dropped"] = sum(document.get("dropped", {}).values())
    except (AttributeError, TypeError, OverflowError):
        raise ValueError("not a status") from None
    return codec.decode(NodeStatus, document)


def read_report(payload: bytes) -> Report:
    """Raises ValueError if the payload is no result, or no part of one."""
    document = _document(payload)
    report = codec.decode(Report, document | {"round": str(document.get("round"))})
    low, high = BASE_MVA_RANGE
    if not low <= report.base_mva <= high or not 0 <= report.solve_seconds <= MAX_SOLVE_SECONDS:
        raise ValueError("base_mva or solve_seconds is out of range")
    if not all(map(_is_coherent, report.buses)):
        raise ValueError("an answer does not match its view")
    return report


def _is_coherent(bus: BusReport) -> bool:
    view, answer = bus.view, bus.answer
    try:
        codec.dumps([answer, *bus[4:]])  # refuses infinities
    except ValueError:
        return False
    counts = (answer.iterations, answer.messages, answer.bytes, answer.hops)
    return (
        answer.id == view.id
        and min(counts) >= 0
        and [out.row for out in answer.outputs] == [unit.row for unit in view.generators]
        and (view.phases is None or _has_coherent_phases(bus, view.phases))
        and all((line.from_bus == view.id) != (line.to_bus == view.id) for line in view.lines)
    )


def _has_coherent_phases(bus: BusReport, phases: Phases) -> bool:
    count = len(phases.nodes)
    terminals = [band.terminal for band in phases.bands] + [load.terminal for load in phases.loads]
    terminals += [terminal for unit in bus.view.generators for terminal in unit.terminals]
    return (
        len(bus.answer.conductors) == count
        and [phase.node for phase in bus.phases] == sorted(filter(None, phases.nodes))
        and len(bus.bands) == len(phases.bands)
        and len(bus.phases) > 0
        and all(0 <= start < count and GROUND <= end < count for start, end in terminals)
        and all(0.1 < band.base < 10 for band in phases.bands)
        and all(abs(vm) < MAX_NUMBER for vm in bus.measured.values())
    )


def _document(payload: bytes) -> dict[str, Any]:
    if len(payload) > MAX_REPORT_BYTES:
        raise ValueError(f"larger than the limit of {MAX_REPORT_BYTES:,} bytes")
    document = codec.loads(payload)
    if not isinstance(document, dict) or type(document.get("format")) is not int:
        raise ValueError("no format number")
    if document["format"] > FORMAT:
        raise ValueError("it needs a newer edgeopf")
    return document
