"""Parses a case file by recursive descent, with MATLAB's precedence and rules for spaces."""

from collections.abc import Iterator
from contextlib import contextmanager

from edgeopf.formats.matlab import syntax
from edgeopf.formats.matlab.limits import MAX_NESTING, Budget, MatlabError
from edgeopf.formats.matlab.scanner import END_OF_FILE, Scanner, Token
from edgeopf.formats.matlab.syntax import Expression, Reference, Statement
from edgeopf.formats.matlab.values import scalar

_LEVELS = ("||", "&&", "|", "&", "== ~= < <= > >=", ":", "+ -", "* / .* ./")
_PRECEDENCE = {symbol: rank for rank, level in enumerate(_LEVELS) for symbol in level.split()}
_PREFIXES = ("+", "-", "~")
_SEPARATORS = ("\n", ";", ",")
_BLOCK_ENDS = ("end", "elseif", "else", "function", END_OF_FILE)
_UNSUPPORTED = ("for", "parfor", "while", "switch", "try", "global", "persistent", "classdef")


def parse(text: str, budget: Budget) -> syntax.Program:
    return _Parser(Scanner(text, budget)).program()


class _Parser:
    def __init__(self, scanner: Scanner) -> None:
        self._scanner = scanner
        self._depth = 0
        self._in_brackets = False  # where a space separates items

    @property
    def _token(self) -> Token:
        return self._scanner.token

    def _accept(self, *kinds: str) -> Token | None:
        return self._scanner.advance() if self._token.kind in kinds else None

    def _expect(self, kind: str) -> Token:
        if self._token.kind != kind:
            raise self._unexpected("a name" if kind == "name" else repr(kind))
        return self._scanner.advance()

    def _unexpected(self, wanted: str) -> MatlabError:
        ends = {"\n": "the end of the line", END_OF_FILE: "the end of the file"}
        found = ends.get(self._token.kind, repr(self._token.text[:40]))
        return MatlabError(f"expected {wanted}, but found {found}", self._token.line)

    def _limit_depth(self, extra: int) -> None:
        if self._depth + extra > MAX_NESTING:
            raise MatlabError(f"nested deeper than the limit of {MAX_NESTING}", self._token.line)

    @contextmanager
    def _nested(self, in_brackets: bool) -> Iterator[None]:
        self._limit_depth(1)
        outer, self._in_brackets = self._in_brackets, in_brackets
        self._depth += 1
        yield
        self._depth -= 1
        self._in_brackets = outer

    def _skip_separators(self) -> None:
        while self._accept(*_SEPARATORS):
            pass

    def program(self) -> syntax.Program:
        self._skip_separators()
        is_function = self._accept("function")
        outputs = self._signature() if is_function else []
        body = self._block()
        if is_function and self._accept("end"):
            self._skip_separators()
        if self._token.kind == "function":
            raise MatlabError("a case file may define only one function", self._token.line)
        if self._token.kind != END_OF_FILE:
            raise self._unexpected("the end of the file")
        return syntax.Program(outputs, body)

    def _signature(self) -> list[str]:
        outputs = self._names("]") if self._accept("[") else [self._expect("name").text]
        self._expect("=")
        # MATLAB goes by the file's name, so the function's own is often a stale or invalid one.
        while self._token.kind not in (*_SEPARATORS, "(", END_OF_FILE):
            self._scanner.advance()
        if self._accept("("):
            self._names(")")
        return outputs

    def _names(self, closer: str) -> list[str]:
        names = []
        while not self._accept(closer):
            names.append(self._expect("name").text)
            self._accept(",")
        return names

    def _block(self) -> list[Statement]:
        body = []
        self._skip_separators()
        while self._token.kind not in _BLOCK_ENDS:
            body.append(self._statement())
            if self._token.kind not in (*_SEPARATORS, *_BLOCK_ENDS):
                raise self._unexpected("the end of the statement")
            self._skip_separators()
        return body

    def _statement(self) -> Statement:
        first = self._token
        if first.kind == "name" and first.text in _UNSUPPORTED:
            raise MatlabError(f"'{first.text}' is not supported in a case file", first.line)
        if self._accept("return"):
            return syntax.Return()
        if first.kind == "if":
            return self._if()
        targets: list[Reference | None] = []
        if self._accept("["):
            while not self._accept("]"):
                targets.append(None if self._accept("~") else self._reference())
                self._accept(",")
        elif first.kind == "name":
            reference = self._reference()
            if self._token.kind in (*_SEPARATORS, *_BLOCK_ENDS):
                return syntax.Assignment([], reference, first.line)
            if self._token.kind == "name":
                raise MatlabError(f"the command {first.text[:40]!r} is not supported", first.line)
            targets.append(reference)
        else:
            raise self._unexpected("a statement")
        self._expect("=")
        return syntax.Assignment(targets, self._expression(), first.line)

    def _if(self) -> syntax.If:
        clauses: list[syntax.Clause] = []
        line = self._token.line
        with self._nested(in_brackets=False):
            while keyword := self._accept("elseif" if clauses else "if"):
                clauses.append(syntax.Clause(self._expression(), self._block(), keyword.line))
            if keyword := self._accept("else"):
                clauses.append(syntax.Clause(None, self._block(), keyword.line))
        if not self._accept("end"):
            raise self._unexpected(f"the 'end' of the 'if' on line {line}")
        return syntax.If(clauses)

    def _rank(self) -> int:
        """Return the current token's precedence as a binary operator, or -1."""
        token = self._token
        is_sign = token.kind in ("+", "-") and token.space_before and not token.space_after
        return -1 if is_sign and self._in_brackets else _PRECEDENCE.get(token.kind, -1)

    def _expression(self, least_rank: int = 0) -> Expression:
        left = self._signed(with_powers=True)
        while (rank := self._rank()) >= least_rank:
            chain = syntax.Chain(left, [])
            with self._nested(self._in_brackets):
                while self._rank() == rank:
                    chain.rest.append((self._scanner.advance().kind, self._expression(rank + 1)))
            left = chain
        return left

    def _signed(self, with_powers: bool) -> Expression:
        if sign := self._accept(*_PREFIXES):
            with self._nested(self._in_brackets):
                return syntax.Unary(sign.kind, self._signed(with_powers))
        operand, count = self._primary(), 0
        while with_powers and (operator := self._accept("^", ".^", "'", ".'")):
            self._limit_depth(count := count + 1)
            if operator.kind.endswith("'"):
                operand = syntax.Unary("'", operand)
            else:
                operand = syntax.Chain(operand, [(operator.kind, self._signed(False))])
        return operand

    def _primary(self) -> Expression:
        kind = self._token.kind
        if kind == "name":
            return self._reference()
        if kind in ("[", "{"):
            return self._brackets(is_cell=kind == "{")
        if token := self._accept("number"):
            return syntax.Literal(scalar(float(token.text.lower().replace("d", "e"))))
        if token := self._accept("string"):
            return syntax.Literal(token.text)
        if self._accept("end"):
            return syntax.End()
        if self._accept("("):
            with self._nested(in_brackets=False):
                inner = self._expression()
            self._expect(")")
            return inner
        raise self._unexpected("a value")

    def _reference(self) -> Reference:
        first = self._expect("name")
        reference = Reference([first.text], None, first.line)
        while self._accept("."):
            self._limit_depth(len(reference.path))
            reference.path.append(self._expect("name").text)
        if self._in_brackets and self._token.space_before:
            return reference
        if self._token.kind == "{":
            raise MatlabError("indexing with braces is not supported", first.line)
        if self._accept("("):
            reference.arguments = []
            with self._nested(in_brackets=False):
                while not self._accept(")"):
                    if reference.arguments and not self._accept(","):
                        raise self._unexpected("',' or ')'")
                    whole = self._accept(":")
                    reference.arguments.append(syntax.Everything() if whole else self._expression())
        return reference

    def _brackets(self, is_cell: bool) -> syntax.Brackets:
        closer, opened, rows = "}" if is_cell else "]", self._token.line, []
        with self._nested(in_brackets=True):
            while self._token.kind != closer:
                rows += self._plain_rows(is_cell)
                self._scanner.advance()  # the opening bracket, or the end of the last row
                if (row := self._row(closer, opened)).items:
                    rows.append(row)
        self._scanner.advance()
        return syntax.Brackets(rows, is_cell)

    def _plain_rows(self, is_cell: bool) -> list[syntax.Row]:
        if is_cell:
            line, cells = self._token.line, self._scanner.string_rows()
            return [syntax.Row([syntax.Literal(cells)], line)] if cells else []
        rows = []
        while (numbers := self._scanner.number_rows()) is not None:
            assert numbers.lines is not None
            rows.append(syntax.Row([syntax.Literal(numbers)], int(numbers.lines[0])))
        return rows

    def _row(self, closer: str, opened: int) -> syntax.Row:
        row, ends = syntax.Row([], self._token.line), ("\n", ";", closer)
        while self._token.kind not in ends:
            if self._token.kind in ("=", END_OF_FILE):
                raise self._unexpected(f"the '{closer}' that closes the bracket of line {opened}")
            row.items.append(self._expression())
            separated = self._accept(",") or self._token.space_before
            if not separated and self._token.kind not in (*ends, "=", END_OF_FILE):
                raise self._unexpected(f"a space, ',', ';' or '{closer}'")
        return row
