"""The typed result. Its fields are the keys of its JSON, and every number in it is finite."""

import json
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar

from edgeopf.codec import decode, encode, is_whole, loads
from edgeopf.errors import InputError
from edgeopf.files import read_text
from edgeopf.view import Form, Method, Status

if TYPE_CHECKING:
    from edgeopf.result.parts import Parts

FORMAT = 1
MAX_FILE_BYTES = 1 << 30
DEFERRED = frozenset({"buses", "generators", "branches", "out_of_service", "islands"})


@dataclass(frozen=True, slots=True, kw_only=True)
class PhaseResult:
    """One conductor's voltage to ground, and the prices of a load between the two."""

    node: int
    vm: float
    va_deg: float
    price_p: float
    price_q: float
    vm_measured: float | None = None  # in a monitor's result


@dataclass(frozen=True, slots=True, kw_only=True)
class BandResult:
    """A voltage that the band holds on: from one node to ground, or between two."""

    nodes: tuple[int, ...]
    vm: float
    vmin: float
    vmax: float | None
    vm_measured: float | None = None  # in a monitor's result


@dataclass(frozen=True, slots=True, kw_only=True)
class ConductorFlow:
    """What flows into a branch at one conductor."""

    bus: int
    node: int
    p_mw: float
    q_mvar: float
    amps: float


@dataclass(frozen=True, slots=True, kw_only=True)
class BusResult:
    """A bus's voltage, and the cost of one more MWh and one more MVArh of load there.

    With `phases`, those are means over the live phases, and the angle is the first one's.
    """

    id: int
    name: str | None = None
    vm: float
    va_deg: float
    price_p: float
    price_q: float
    memory: tuple[float, ...] = field(default=(), repr=False)  # the method's, for warm starts
    vm_measured: float | None = field(default=None, repr=False)  # in a monitor's result
    # Of an unbalanced feeder alone.
    phases: tuple[PhaseResult, ...] = field(default=(), repr=False)
    bands: tuple[BandResult, ...] = field(default=(), repr=False)
    unbalance: float | None = field(default=None, repr=False)  # negative over positive sequence
    base_kv: float | None = field(default=None, repr=False)  # from phase to ground
    position: tuple[float, float] | None = field(default=None, repr=False)


@dataclass(frozen=True, slots=True, kw_only=True)
class GeneratorResult:
    """A generator's set-point. `row` is the case's, from 1."""

    row: int
    name: str | None = None  # such as pandapower's "sgen 3"
    bus: int
    pg_mw: float
    qg_mvar: float
    available_mw: float | None = field(default=None, repr=False)  # of a feeder's inverter


@dataclass(frozen=True, slots=True, kw_only=True)
class BranchResult:
    """The power into a branch at each end. `loading` is a share of its rating, if it has one."""

    row: int
    name: str | None = None
    from_bus: int
    to_bus: int
    p_from_mw: float
    q_from_mvar: float
    p_to_mw: float
    q_to_mvar: float
    loading: float | None = None
    phases: tuple[ConductorFlow, ...] = field(default=(), repr=False)


@dataclass(frozen=True, slots=True, kw_only=True)
class Finding:
    """A limit that was not met, a place that had not settled, or a fault that the check found."""

    kind: str
    element: int  # a bus's id, or a generator's or branch's row
    amount: float
    unit: str = ""
    text: str = ""
    nodes: tuple[int, ...] = ()  # the conductors concerned, at a bus with phases


@dataclass(frozen=True, slots=True, kw_only=True)
class CheckResult:
    """What the AC check found."""

    passed: bool
    replayed: bool  # it judged a power flow of the set-points, and not the voltages as they stand
    mismatch_pu: float  # the largest power mismatch of the voltages as they stand
    faults: tuple[Finding, ...] = ()  # the worst of each kind


@dataclass(frozen=True, slots=True, kw_only=True)
class Step:
    """One point of the convergence history. The residuals are the method's own."""

    iteration: int
    primal: float
    dual: float
    cost: float


@dataclass(frozen=True, slots=True, kw_only=True)
class IslandResult:
    """What one island's agents agreed on. `root` is the bus at the root of their tree."""

    root: int
    buses: int
    status: Status
    iterations: int
    history: tuple[Step, ...] = field(default=(), repr=False)


@dataclass(frozen=True, slots=True, kw_only=True)
class OutOfService:
    """The case's bus ids, generator rows and branch rows that took no part."""

    buses: tuple[int, ...] = ()
    generators: tuple[int, ...] = ()
    branches: tuple[int, ...] = ()


class Deferring:
    """Fills a field that `deferred` left unset, when it is first read.

    Comparing, copying and pickling read every field, so they cannot tell the difference.
    """

    __slots__ = ("_parts",)
    _deferred: ClassVar[frozenset[str]]  # the names of those fields

    if not TYPE_CHECKING:  # type checkers would take it to mean that any name exists

        def __getattr__(self, name: str) -> Any:
            if name not in self._deferred:
                kind = type(self).__name__
                raise AttributeError(
                    f"{kind!r} object has no attribute {name!r}", name=name, obj=self
                )
            value = getattr(self._parts, name)()
            object.__setattr__(self, name, value)
            return value


class Document(Deferring):
    """A record that is stored as JSON, with the number of its format."""

    __slots__ = ()
    _noun: ClassVar[str]
    _format: ClassVar[int]

    def to_dict(self) -> dict[str, Any]:
        """The record as plain dictionaries, lists, numbers and strings."""
        plain: dict[str, Any] = encode(self)
        return plain

    def to_json(self) -> str:
        """The record as one strict JSON object, on one line."""
        return json.dumps(self.to_dict(), allow_nan=False)

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> Self:
        """Read its JSON file, of this release or an earlier one."""
        source = os.fspath(path)
        plain = loads(read_text(Path(source), MAX_FILE_BYTES), source)
        version = plain.get("format", 0) if isinstance(plain, dict) else 0
        if not is_whole(version) or version < 1:
            raise InputError(f'{source}: not a {cls._noun} of edgeopf: it has no "format" number')
        if version > cls._format:
            raise InputError(
                f"{source}: its format is {version}, and this release reads up to {cls._format}; "
                "upgrade edgeopf"
            )
        return decode(cls, plain, source)


@dataclass(frozen=True, slots=True, kw_only=True)
class Result(Document):
    """The outcome of a solve. Use its set-points only if `status` is "optimal"."""

    _deferred, _noun, _format = DEFERRED, "result", FORMAT

    format: int = field(default=FORMAT, repr=False)
    name: str = ""
    method: Method
    form: Form | None = field(default=None, repr=False)  # `paper` alone has one
    transport: str = field(default="local", repr=False)
    status: Status
    objective: float  # total cost per hour
    iterations: int
    messages: int
    bytes: int = field(repr=False)
    hops: int = field(default=0, repr=False)  # the longest chain of messages
    solve_seconds: float
    base_mva: float | None = field(default=None, repr=False)
    violations: tuple[Finding, ...] = field(default=(), repr=False)
    notes: tuple[str, ...] = field(default=(), repr=False)
    check: CheckResult | None = field(default=None, repr=False)
    buses: tuple[BusResult, ...] = field(repr=False)
    generators: tuple[GeneratorResult, ...] = field(repr=False)
    branches: tuple[BranchResult, ...] = field(default=(), repr=False)
    out_of_service: OutOfService = field(default=OutOfService(), repr=False)
    islands: tuple[IslandResult, ...] = field(default=(), repr=False)

    @property
    def has_phases(self) -> bool:
        """Whether this is the result of an unbalanced feeder."""
        if parts := parts_of(self):
            return parts.grid.problem is not None
        return bool(self.buses and self.buses[0].phases)


Record = TypeVar("Record", bound=Deferring)


def deferred(kind: type[Record], parts: object, /, **fields: Any) -> Record:
    """A record with these fields, which takes its deferred ones from the methods of `parts`."""
    result, put = object.__new__(kind), object.__setattr__
    put(result, "_parts", parts)
    for name, value in fields.items():
        put(result, name, value)
    return result


def parts_of(result: Result) -> "Parts | None":
    """What a solve made this very result from. A copy, or one that was read, has nothing."""
    return getattr(result, "_parts", None)
