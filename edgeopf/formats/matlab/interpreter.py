"""Runs a parsed case file."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from edgeopf.formats.matlab import functions, syntax, values
from edgeopf.formats.matlab.limits import Budget, MatlabError
from edgeopf.formats.matlab.syntax import Expression, Reference
from edgeopf.formats.matlab.values import Array, Numbers, Value, as_array, scalar

_CASE_FIELDS = ("version", "baseMVA", "bus", "gen", "branch", "areas", "gencost", "dcline")
# The outputs of a version-1 function go by their position.
_VERSION_1_OUTPUTS = ("baseMVA", "bus", "gen", "branch", "areas", "gencost")


def run(program: syntax.Program, budget: Budget) -> dict[str, Value]:
    """Return the fields of the case that the function returns or the script defines."""
    interpreter = _Interpreter(budget)
    interpreter.execute(program.body)
    variables = interpreter.variables
    if len(program.outputs) > 1:
        pairs = zip(_VERSION_1_OUTPUTS, program.outputs, strict=False)
        return {field: variables[name] for field, name in pairs if name in variables}
    name = program.outputs[0] if program.outputs else "mpc"
    if isinstance(case := variables.get(name), dict):
        return case
    if not program.outputs and "bus" in variables:
        return {field: variables[field] for field in _CASE_FIELDS if field in variables}
    raise MatlabError(f"not a MATPOWER case: it defines no struct {name[:40]!r}")


@contextmanager
def _on_line(line: int) -> Iterator[None]:
    try:
        yield
    except MatlabError as error:
        error.line = error.line or line
        raise


class _Interpreter:
    def __init__(self, budget: Budget) -> None:
        self.variables: dict[str, Value] = {}
        self._budget = budget
        self._extents: list[int] = []  # what `end` means in each open index

    def execute(self, body: list[syntax.Statement]) -> bool:
        """Run statements, and tell whether they reached their end without a `return`."""
        for statement in body:
            if isinstance(statement, syntax.Return):
                return False
            if isinstance(statement, syntax.If):
                clause = next(filter(self._applies, statement.clauses), None)
                if clause and not self.execute(clause.body):
                    return False
            else:
                with _on_line(statement.line):
                    self._assignment(statement)
        return True

    def _applies(self, clause: syntax.Clause) -> bool:
        with _on_line(clause.line):
            return clause.condition is None or self._is_true(clause.condition)

    def _is_true(self, condition: Expression) -> bool:
        data = self._array(condition)
        self._budget.spend(data.size)
        return bool(data.size and values.as_logical(data).all())

    def _assignment(self, statement: syntax.Assignment) -> None:
        source, targets = statement.value, statement.targets
        is_call = isinstance(source, Reference) and source.path[0] not in self.variables
        name = ".".join(source.path) if isinstance(source, Reference) and is_call else ""
        if name == "define_constants" and not targets:
            self._budget.spend(100 * len(functions.MATPOWER_CONSTANTS))
            self.variables |= {k: scalar(float(v)) for k, v in functions.MATPOWER_CONSTANTS.items()}
            return
        results: list[Value]
        if name in functions.INDEX_FUNCTIONS:
            numbers = functions.INDEX_FUNCTIONS[name][: len(targets)]
            results = [scalar(float(number)) for number in numbers]
        elif name == "size" and len(targets) == 2:
            results = [scalar(size) for size in self._array(source).ravel()]
        elif isinstance(source, syntax.Brackets):
            results = [self._value(source)]
        else:
            results = [values.copy_of(self._value(source), self._budget)]
        if len(targets) > len(results):
            raise MatlabError(f"{len(targets)} names are on the left of {len(results)} value(s)")
        deletes = isinstance(source, syntax.Brackets) and not source.rows
        for target, result in zip(targets, results, strict=False):
            if target is not None:
                self._assign(target, result, deletes)

    def _assign(self, target: Reference, value: Value, deletes: bool) -> None:
        *parents, name = target.path
        owner = self.variables
        for parent in parents:
            inner = owner.setdefault(parent, {})
            if not isinstance(inner, dict):
                raise MatlabError(f"{parent[:40]} is not a struct")
            owner = inner
        if target.arguments is None:
            owner[name] = value
            return
        matrix = owner.get(name, Numbers(np.zeros((0, 0))))
        if not isinstance(matrix, Numbers):
            raise MatlabError(f"{name[:40]} is not a matrix, so it cannot be indexed")
        subscripts = self._subscripts(matrix.data, target.arguments)
        if deletes:
            values.delete(matrix, subscripts, self._budget)
        else:
            values.store(matrix, subscripts, as_array(value), target.line, self._budget)
        owner[name] = matrix

    def _subscripts(self, data: Array, arguments: list[Expression]) -> list[values.Subscript]:
        if len(arguments) not in (1, 2):
            raise MatlabError("a matrix takes one or two indices")
        subscripts: list[values.Subscript] = []
        extents = data.shape if len(arguments) == 2 else (data.size,)
        for argument, extent in zip(arguments, extents, strict=True):
            self._extents.append(extent)
            subscript = None if isinstance(argument, syntax.Everything) else self._array(argument)
            self._extents.pop()
            self._budget.spend(extent if subscript is None else subscript.size)
            subscripts.append(subscript)
        return subscripts

    def _array(self, node: Expression) -> Array:
        return as_array(self._value(node))

    def _value(self, node: Expression) -> Value:
        match node:
            case syntax.Literal():
                return node.value
            case Reference():
                with _on_line(node.line):
                    return self._reference(node)
            case syntax.Unary():
                operand = self._array(node.operand)
                return Numbers(functions.unary(node.operator, operand, self._budget))
            case syntax.Chain():
                return self._chain(node)
            case syntax.Brackets():
                rows = [(self._items(row), row.line) for row in node.rows]
                has_cells = any(isinstance(item, list) for items, _ in rows for item in items)
                join = values.join_cells if node.is_cell or has_cells else values.join_numbers
                return join(rows, self._budget)
            case syntax.End() if self._extents:
                return scalar(float(self._extents[-1]))
        raise MatlabError("'end' and ':' can stand alone only in an index")

    def _items(self, row: syntax.Row) -> list[Value]:
        with _on_line(row.line):
            return [self._value(item) for item in row.items]

    def _chain(self, node: syntax.Chain) -> Numbers:
        operator = node.rest[0][0]
        operands = [node.first, *(operand for _, operand in node.rest)]
        if operator in ("&&", "||"):
            decide = all if operator == "&&" else any
            return scalar(decide(map(self._is_true, operands)))
        if operator == ":":
            return Numbers(functions.span(list(map(self._array, operands)), self._budget))
        result = self._array(node.first)
        for operator, operand in node.rest:
            result = functions.binary(operator, result, self._array(operand), self._budget)
        return Numbers(result)

    def _reference(self, node: Reference) -> Value:
        if node.path[0] not in self.variables:
            return self._call(".".join(node.path), node.arguments or [])
        value: Value = self.variables
        for name in node.path:
            if not isinstance(value, dict) or name not in value:
                raise MatlabError(f"{'.'.join(node.path)[:80]} is not defined")
            value = value[name]
        if node.arguments is None:
            return value
        if not isinstance(value, Numbers):
            raise MatlabError(f"{node.path[-1][:40]} is not a matrix, so it cannot be indexed")
        return values.select(value, self._subscripts(value.data, node.arguments), self._budget)

    def _call(self, name: str, arguments: list[Expression]) -> Value:
        if name == "struct" and not arguments:
            return {}
        if name in functions.MATPOWER_CONSTANTS:
            raise MatlabError(f"{name} is not defined: put define_constants before it")
        if not functions.is_function(name):
            raise MatlabError(f"{name[:80]!r} is neither a variable nor a supported function")
        return Numbers(functions.call(name, list(map(self._array, arguments)), self._budget))
