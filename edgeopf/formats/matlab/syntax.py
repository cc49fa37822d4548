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
    in_braces: bool = False  # the arguments pick one cell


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
    condition: Expression | None  # None: `else` or `otherwise`
    body: list[Statement]
    line: int


@dataclass(slots=True)
class If:
    """An `if`, or with a subject a `switch`, whose conditions are the values of its cases."""

    clauses: list[Clause]
    line: int
    subject: Expression | None = None


@dataclass(slots=True)
class For:
    name: str
    columns: Expression
    body: list[Statement]
    line: int


@dataclass(slots=True)
class While:
    condition: Expression
    body: list[Statement]
    line: int


@dataclass(slots=True)
class Jump:
    keyword: str  # return, break or continue
    line: int


@dataclass(slots=True)
class Display:
    """A call that only prints or sets up the session. Its arguments are not evaluated."""

    names: list[str]  # the variables and functions in them
    line: int


Statement = Assignment | If | For | While | Jump | Display


@dataclass(slots=True)
class Program:
    outputs: list[str]  # none for a script
    body: list[Statement]
