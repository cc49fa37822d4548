"""The tree of a parsed file."""

from __future__ import annotations

from dataclasses import dataclass

from edgeopf.formats.matlab.values import Value


@dataclass(slots=True)
class Literal:
    value: Value


@dataclass(slots=True)
class Reference:
    """A variable, a field or a function, as in `mpc.bus(1, :)` or `sqrt(3)`."""

    path: list[str]
    arguments: list[Expression] | None
    line: int


@dataclass(slots=True)
class Everything:
    """`:` as an index."""


@dataclass(slots=True)
class End:
    """`end` in an index."""


@dataclass(slots=True)
class Unary:
    operator: str
    operand: Expression


@dataclass(slots=True)
class Chain:
    """Binary operators of equal precedence, applied from left to right."""

    first: Expression
    rest: list[tuple[str, Expression]]


@dataclass(slots=True)
class Row:
    """One row between brackets. A run of plain rows is one Row with one Literal."""

    items: list[Expression]
    line: int


@dataclass(slots=True)
class Brackets:
    rows: list[Row]
    is_cell: bool


Expression = Literal | Reference | Everything | End | Unary | Chain | Brackets


@dataclass(slots=True)
class Assignment:
    """A statement with any number of targets, from none. None stands for `~`."""

    targets: list[Reference | None]
    value: Expression
    line: int


@dataclass(slots=True)
class Clause:
    condition: Expression | None  # None: `else`
    body: list[Statement]
    line: int


@dataclass(slots=True)
class If:
    clauses: list[Clause]


@dataclass(slots=True)
class Return:
    pass


Statement = Assignment | If | Return


@dataclass(slots=True)
class Program:
    outputs: list[str]  # none for a script
    body: list[Statement]
