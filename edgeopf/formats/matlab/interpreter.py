"""Runs the statements of a parsed case file."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np

from edgeopf.formats.matlab import containers, syntax, values
from edgeopf.formats.matlab.constants import MATPOWER_CONSTANTS
from edgeopf.formats.matlab.expressions import Evaluator
from edgeopf.formats.matlab.limits import ARRAY_COST, STEP_COST, Budget, MatlabError
from edgeopf.formats.matlab.syntax import Reference
from edgeopf.formats.matlab.values import Numbers, Value, as_array, scalar

# What the arguments of a display may call, beside all that is evaluated elsewhere.
_FOR_DISPLAY = {"mat2str", "datestr", "now", "date", "toc", "mfilename", "genpath", "pwd"}
_NAME_OR_PREFIX = re.compile(r"\w{0,63}\*?")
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


class _Interpreter(Evaluator):
    def execute(self, body: list[syntax.Statement]) -> str | None:
        """Run statements, and return the keyword of the jump that ended them, if one did."""
        for statement in body:
            try:
                self.budget.spend(STEP_COST)
                if jump := self._statement(statement):
                    return jump
            except MatlabError as error:
                error.line = error.line or statement.line
                raise
        return None

    def _statement(self, statement: syntax.Statement) -> str | None:
        match statement:
            case syntax.Assignment():
                self._assignment(statement)
            case syntax.If():
                return self._choice(statement)
            case syntax.For() | syntax.While():
                for _ in self._turns(statement):
                    self.budget.spend(STEP_COST)
                    if (jump := self.execute(statement.body)) in ("break", "return"):
                        return jump if jump == "return" else None
            case syntax.Jump():
                return statement.keyword
            case syntax.Display():
                self.budget.spend(5 * len(statement.names))
                for name in statement.names:
                    if name not in self.variables and name not in _FOR_DISPLAY:
                        self.require_function(name)
        return None

    def _choice(self, choice: syntax.If) -> str | None:
        subject = None if choice.subject is None else values.as_cell(self.value(choice.subject))
        for clause in choice.clauses:
            try:
                applies = clause.condition is None or self._holds(clause.condition, subject)
            except MatlabError as error:
                error.line = error.line or clause.line
                raise
            if applies:
                return self.execute(clause.body)
        return None

    def _holds(self, condition: syntax.Expression, subject: str | float | None) -> bool:
        if subject is None:
            return self.is_true(condition)
        case = self.value(condition)
        options = case if isinstance(case, list) else [[values.as_cell(case)]]
        values.pay_for_text(options, self.budget)
        return any(subject in row for row in options)

    def _turns(self, loop: syntax.For | syntax.While) -> Iterator[None]:
        """Set up each turn of a loop."""
        if isinstance(loop, syntax.While):
            while self.is_true(loop.condition):
                yield
            return
        columns = self.array(loop.columns)
        self.budget.spend(columns.size)
        for column in columns.T.copy() if columns.size else ():
            self.variables[loop.name] = Numbers(column[:, None])
            yield

    def _assignment(self, statement: syntax.Assignment) -> None:
        source, targets = statement.value, statement.targets
        is_call = isinstance(source, Reference) and source.path[0] not in self.variables
        if isinstance(source, Reference) and is_call:
            if not targets and self._command(source):
                return
            results = self.call(source, len(targets))
        else:
            results = [self.value(source)]
        if len(targets) > len(results):
            raise MatlabError(f"{len(targets)} names are on the left of {len(results)} value(s)")
        deletes = isinstance(source, syntax.Brackets) and not (source.rows or source.is_cell)
        for target, result in zip(targets, results, strict=False):
            if target is not None:
                if not isinstance(source, syntax.Brackets):  # which make a new value
                    result = values.copy_of(result, self.budget)
                self._assign(target, result, deletes)

    def _command(self, call: Reference) -> bool:
        """Run a function that returns nothing, and tell whether the call is of one."""
        name, arguments = ".".join(call.path), call.arguments or []
        if name == "define_constants":
            self.budget.spend(STEP_COST * len(MATPOWER_CONSTANTS))
            self.variables |= {k: scalar(float(v)) for k, v in MATPOWER_CONSTANTS.items()}
        elif name in ("clear", "clearvars"):
            self._clear([containers.as_text(self.value(argument)) for argument in arguments])
        elif name == "assert" and arguments:
            if not self.is_true(arguments[0]):
                raise MatlabError("the file's own assertion fails")
        elif name == "error" and arguments:
            message = containers.as_text(self.value(arguments[0]))
            raise MatlabError(f"the file stops with its own error: {message[:200]!r}")
        else:
            return False
        return True

    def _clear(self, words: list[str]) -> None:
        kept = words[words.index("-except") + 1 :] if "-except" in words else []
        chosen = words[: words.index("-except")] if "-except" in words else words
        if not chosen or chosen[0] in ("all", "-all", "variables", "classes"):
            chosen = ["*"]
        if odd := [word for word in (*chosen, *kept) if not _NAME_OR_PREFIX.fullmatch(word)]:
            raise MatlabError(f"clear takes names, which may end in *, and not {odd[0][:40]!r}")
        self.budget.spend(ARRAY_COST + STEP_COST * len(self.variables) * (len(words) + 1))
        for name in list(self.variables):
            if _is_among(name, chosen) and not _is_among(name, kept):
                del self.variables[name]

    def _assign(self, target: Reference, value: Value, deletes: bool) -> None:
        *parents, name = target.path
        owner = self.variables
        for parent in parents:
            self.budget.spend(STEP_COST // 5)
            if _is_unset(inner := owner.get(parent)):
                inner = owner[parent] = {}
            if not isinstance(inner, dict):
                raise MatlabError(f"{parent[:40]} is not a struct")
            owner = inner
        if target.arguments is None:
            owner[name] = value
        elif target.in_braces:
            cells = [] if _is_unset(owner.get(name)) else owner[name]
            if not isinstance(cells, list):
                raise MatlabError(f"{name[:40]} is not a cell array, so it takes no braces")
            subscripts = self.subscripts(containers.shape_of(cells), target.arguments)
            containers.store_cell(cells, subscripts, value, self.budget)
            owner[name] = cells
        else:
            matrix = owner.get(name, Numbers(np.zeros((0, 0))))
            if not isinstance(matrix, Numbers):
                raise MatlabError(f"{name[:40]} is not a matrix, so it cannot be indexed")
            subscripts = self.subscripts(matrix.data.shape, target.arguments)
            if deletes:
                values.delete(matrix, subscripts, self.budget)
            else:
                values.store(matrix, subscripts, as_array(value), target.line, self.budget)
            owner[name] = matrix


def _is_unset(value: Value | None) -> bool:
    """MATLAB lets [] become a struct or a cell array."""
    return value is None or (isinstance(value, Numbers) and not value.data.size)


def _is_among(name: str, patterns: list[str]) -> bool:
    return any(name.startswith(p[:-1]) if p.endswith("*") else name == p for p in patterns)
