"""Evaluates the expressions of a parsed case file."""

from edgeopf.formats.matlab import containers, functions, operators, syntax, values
from edgeopf.formats.matlab.constants import INDEX_FUNCTIONS, MATPOWER_CONSTANTS
from edgeopf.formats.matlab.limits import ARRAY_COST, STEP_COST, Budget, MatlabError
from edgeopf.formats.matlab.syntax import Expression, Reference
from edgeopf.formats.matlab.values import Array, Numbers, Value, as_array, scalar

_FUNCTIONS = {*functions.NAMES, *containers.NAMES, *INDEX_FUNCTIONS, "exist", "nargin"}


class Evaluator:
    def __init__(self, budget: Budget) -> None:
        self.variables: dict[str, Value] = {}
        self.budget = budget
        self._extents: list[int] = []  # what `end` means in each open index

    def value(self, node: Expression) -> Value:
        if isinstance(node, syntax.Literal):
            self.budget.spend(STEP_COST // 4)
            return node.value
        self.budget.spend(STEP_COST)
        match node:
            case Reference():
                try:
                    return self._reference(node)
                except MatlabError as error:
                    error.line = error.line or node.line
                    raise
            case syntax.Chain():
                return self._chain(node)
            case syntax.Unary():
                operand = self.value(node.operand)
                if isinstance(operand, list) and node.operator == "'":
                    return containers.transposed(operand, self.budget)
                return Numbers(operators.unary(node.operator, as_array(operand), self.budget))
            case syntax.Brackets():
                return self._brackets(node)
            case syntax.End() if self._extents:
                return scalar(float(self._extents[-1]))
        raise MatlabError("'end' and ':' can stand alone only in an index")

    def array(self, node: Expression) -> Array:
        return as_array(self.value(node))

    def is_true(self, condition: Expression) -> bool:
        data = self.array(condition)
        self.budget.spend(ARRAY_COST // 2 + data.size)
        return bool(data.size and values.as_logical(data).all())

    def subscripts(
        self, shape: tuple[int, ...], arguments: list[Expression]
    ) -> list[values.Subscript]:
        if len(arguments) not in (1, 2):
            raise MatlabError("a matrix takes one or two indices")
        subscripts: list[values.Subscript] = []
        extents = shape if len(arguments) == 2 else (shape[0] * shape[1],)
        for argument, extent in zip(arguments, extents, strict=True):
            self._extents.append(extent)
            subscript = None if isinstance(argument, syntax.Everything) else self.array(argument)
            self._extents.pop()
            self.budget.spend(extent if subscript is None else subscript.size)
            subscripts.append(subscript)
        return subscripts

    def require_function(self, name: str) -> None:
        if name in MATPOWER_CONSTANTS:
            raise MatlabError(f"{name} is not defined: put define_constants before it")
        if name not in _FUNCTIONS:
            raise MatlabError(f"{name[:80]!r} is neither a variable nor a supported function")

    def call(self, node: Reference, wanted: int = 1) -> list[Value]:
        """Return a function's outputs, of which the statement takes `wanted`."""
        self.require_function(name := ".".join(node.path))
        if node.in_braces:
            raise MatlabError(f"{name} is a function, so it takes no braces")
        self.budget.spend(ARRAY_COST)
        arguments = list(map(self.value, node.arguments or ()))
        match arguments:
            case _ if name in INDEX_FUNCTIONS:
                self.budget.spend(STEP_COST * wanted)
                return [scalar(float(k)) for k in INDEX_FUNCTIONS[name][: wanted or 1]]
            case [] if name == "nargin":  # a case is loaded without arguments
                return [scalar(0.0)]
            case [str(variable), "var"] if name == "exist":
                return [scalar(float(variable in self.variables))]
        if results := containers.call(name, arguments, wanted, self.budget):
            return results
        numbers = list(map(as_array, arguments)) if name in functions.NAMES else []
        return list(map(Numbers, functions.call(name, numbers, wanted, self.budget)))

    def _brackets(self, node: syntax.Brackets) -> Value:
        rows = []
        for row in node.rows:
            try:
                rows.append((list(map(self.value, row.items)), row.line))
            except MatlabError as error:
                error.line = error.line or row.line
                raise
        kinds = {type(item) for items, _ in rows for item in items}
        if node.is_cell or list in kinds:
            return values.join_cells(rows, self.budget)
        if kinds == {str} and len(rows) == 1:
            return containers.joined(rows[0][0], self.budget)
        return values.join_numbers(rows, self.budget)

    def _chain(self, node: syntax.Chain) -> Numbers:
        operator = node.rest[0][0]
        if operator in ("&&", "||", ":"):
            operands = [node.first, *(operand for _, operand in node.rest)]
            self.budget.spend(len(operands))
            if operator == ":":
                return Numbers(operators.span(list(map(self.array, operands)), self.budget))
            return scalar((all if operator == "&&" else any)(map(self.is_true, operands)))
        result = self.array(node.first)
        for operator, operand in node.rest:
            result = operators.binary(operator, result, self.array(operand), self.budget)
        return Numbers(result)

    def _reference(self, node: Reference) -> Value:
        if node.path[0] not in self.variables:
            return self.call(node)[0]
        self.budget.spend(5 * len(node.path))
        value: Value = self.variables
        for name in node.path:
            if not isinstance(value, dict) or name not in value:
                raise MatlabError(f"{'.'.join(node.path)[:80]} is not defined")
            value = value[name]
        if node.arguments is None:
            return value
        if node.in_braces:
            if not isinstance(value, list):
                raise MatlabError(
                    f"{node.path[-1][:40]} is not a cell array, so it takes no braces"
                )
            subscripts = self.subscripts(containers.shape_of(value), node.arguments)
            return containers.select_cell(value, subscripts, self.budget)
        if not isinstance(value, Numbers):
            raise MatlabError(f"{node.path[-1][:40]} is not a matrix, so it cannot be indexed")
        return values.select(value, self.subscripts(value.data.shape, node.arguments), self.budget)
