"""What nodes publish, as typed records. A node may be faulty, so every field is checked."""

from typing import Any, Literal, NamedTuple

from edgeopf.node import records
from edgeopf.view import Answer, Method, View

FORMAT = 1
MAX_REPORT_BYTES = 1 << 20


class NodeStatus(NamedTuple):
    """A message on a status topic."""

    state: Literal["online", "stopped", "offline"]
    period_seconds: float = 0.0
    errors: tuple[str, ...] = ()
    neighbours_down: tuple[str, ...] = ()
    dropped: int = 0


class BusReport(NamedTuple):
    """One bus of a result: the problem that was solved there, and the answer."""

    status: Literal["optimal", "degraded", "infeasible", "not_converged"]
    view: View
    answer: Answer
    name: str | None = None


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
    return records.from_plain(NodeStatus, document)


def read_report(payload: bytes) -> Report:
    """Raises ValueError if the payload is no result, or no part of one."""
    document = _document(payload)
    report = records.from_plain(Report, document | {"round": str(document.get("round"))})
    if not 1e-6 <= report.base_mva <= 1e9 or not 0 <= report.solve_seconds <= 1e9:
        raise ValueError("base_mva or solve_seconds is out of range")
    if not all(map(_is_coherent, report.buses)):
        raise ValueError("an answer does not match its view")
    return report


def _is_coherent(bus: BusReport) -> bool:
    view, answer = bus.view, bus.answer
    try:
        records.dumps(answer)  # refuses infinities
    except ValueError:
        return False
    counts = (answer.iterations, answer.messages, answer.bytes, answer.hops)
    return (
        answer.id == view.id
        and all(0 <= count < 2**63 for count in counts)
        and [out.row for out in answer.outputs] == [unit.row for unit in view.generators]
        and all((line.from_bus == view.id) != (line.to_bus == view.id) for line in view.lines)
    )


def _document(payload: bytes) -> dict[str, Any]:
    if len(payload) > MAX_REPORT_BYTES:
        raise ValueError(f"larger than the limit of {MAX_REPORT_BYTES:,} bytes")
    document = records.loads(payload)
    if not isinstance(document, dict) or type(document.get("format")) is not int:
        raise ValueError("no format number")
    if document["format"] > FORMAT:
        raise ValueError("it needs a newer edgeopf")
    return document
