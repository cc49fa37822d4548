"""Parses a case file by recursive descent, with MATLAB's precedence and rules for spaces."""

from typing import Self

from edgeopf.formats.matlab import syntax
from edgeopf.formats.matlab.limits import MAX_NESTING, Budget, MatlabError
from edgeopf.formats.matlab.scanner import END_OF_FILE, Scanner, Token
from edgeopf.formats.matlab.syntax import Expression, Reference, Statement
from edgeopf.formats.matlab.values import scalar

_LEVELS = ("||", "&&", "|", "&", "== ~= < <= > >=", ":", "+ -", "* / \\ .* ./")
_PRECEDENCE = {symbol: rank for rank, level in enumerate(_LEVELS) for symbol in level.split()}
_PREFIXES = ("+", "-", "~")
_SEPARATORS = ("\n", ";", ",")
_BLOCK_ENDS = ("end", "elseif", "else", "case", "otherwise", "function", END_OF_FILE)
_STATEMENT_ENDS = (*_SEPARATORS, *_BLOCK_ENDS)
_UNSUPPORTED = ("parfor", "try", "global", "persistent", "classdef")
_DISPLAY = frozenset({
    *("disp", "display", "fprintf", "printf", "puts", "warning", "format", "more", "echo"),
    *("clc", "clf", "close", "figure", "hold", "tic", "toc", "addpath"),
})  # fmt: skip
_COMMANDS = _DISPLAY | {"clear", "clearvars"}  # these may take words without brackets


def parse(text: str, budget: Budget) -> syntax.Program:
    return _Parser(Scanner(text, budget)).program()


class _Parser:
    def __init__(self, scanner: Scanner) -> None:
        self._scanner = scanner
        self._token = scanner.next_token("\n")
        self._loops = 0
        self._outer: list[bool] = []  # `_in_brackets` of each level around this one
        self._names_used: list[str] = []  # in the current statement
        self._in_brackets = False  # where a space separates items

    def _advance(self) -> Token:
        """Move on, and return the token that was current."""
        previous, self._token = self._token, self._scanner.next_token(self._token.kind)
        return previous

    def _accept(self, *kinds: str) -> Token | None:
        return self._advance() if self._token.kind in kinds else None

    def _expect(self, kind: str) -> Token:
        if self._token.kind != kind:
            raise self._unexpected("a name" if kind == "name" else repr(kind))
        return self._advance()

    def _unexpected(self, wanted: str) -> MatlabError:
        ends = {"\n": "the end of the line", END_OF_FILE: "the end of the file"}
        found = ends.get(self._token.kind, repr(self._token.text[:40]))
        return MatlabError(f"expected {wanted}, but found {found}", self._token.line)

    def _limit_depth(self, extra: int) -> None:
        if len(self._outer) + extra > MAX_NESTING:
            raise MatlabError(f"nested deeper than the limit of {MAX_NESTING}", self._token.line)

    def _nested(self, in_brackets: bool) -> Self:
        """Go one level deeper for a `with` block."""
        self._limit_depth(1)
        self._outer.append(self._in_brackets)
        self._in_brackets = in_brackets
        return self

    def __enter__(self) -> None:
        pass

    def __exit__(self, *_: object) -> None:
        self._in_brackets = self._outer.pop()

    def _skip_separators(self) -> None:
        while self._token.kind in _SEPARATORS:
            self._advance()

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
            self._advance()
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
            if self._token.kind not in _STATEMENT_ENDS:
                raise self._unexpected("the end of the statement")
            self._skip_separators()
        return body

    def _statement(self) -> Statement:
        first = self._token
        if first.kind == "name" and first.text in _UNSUPPORTED:
            raise MatlabError(f"'{first.text}' is not supported in a case file", first.line)
        if self._accept("return", "break", "continue"):
            if first.kind != "return" and not self._loops:
                raise MatlabError(f"'{first.kind}' is outside any loop", first.line)
            return syntax.Jump(first.kind, first.line)
        if first.kind in ("if", "switch", "for", "while"):
            with self._nested(in_brackets=False):
                compound = self._choice() if first.kind in ("if", "switch") else self._loop()
            if not self._accept("end"):
                raise self._unexpected(f"the 'end' of the '{first.kind}' on line {first.line}")
            return compound
        self._names_used = []
        targets: list[Reference | None] = []
        if self._accept("["):
            while not self._accept("]"):
                targets.append(None if self._accept("~") else self._reference())
                self._accept(",")
        elif first.kind == "name":
            words = self._scanner.command_words() if first.text in _COMMANDS else None
            reference = self._reference()
            if words:
                reference.arguments = list(map(syntax.Literal, words))
            if self._token.kind in _STATEMENT_ENDS:
                if first.text in _DISPLAY:
                    return syntax.Display(self._names_used[1:], first.line)
                return syntax.Assignment([], reference, first.line)
            if self._token.kind == "name":
                raise MatlabError(f"the command {first.text[:40]!r} is not supported", first.line)
            targets.append(reference)
        else:
            raise self._unexpected("a statement")
        self._expect("=")
        return syntax.Assignment(targets, self._expression(), first.line)

    def _choice(self) -> syntax.If:
        first = self._advance()
        choice = syntax.If([], first.line)
        if first.kind == "switch":
            choice.subject = self._expression()
            self._skip_separators()
        else:
            choice.clauses.append(syntax.Clause(self._expression(), self._block(), first.line))
        while keyword := self._accept("elseif" if first.kind == "if" else "case"):
            choice.clauses.append(syntax.Clause(self._expression(), self._block(), keyword.line))
        if keyword := self._accept("else" if first.kind == "if" else "otherwise"):
            choice.clauses.append(syntax.Clause(None, self._block(), keyword.line))
        return choice

    def _loop(self) -> syntax.For | syntax.While:
        first = self._advance()
        loop: syntax.For | syntax.While
        if first.kind == "while":
            loop = syntax.While(self._expression(), [], first.line)
        else:
            is_enclosed, name = self._accept("("), self._expect("name").text
            self._expect("=")
            loop = syntax.For(name, self._expression(), [], first.line)
            if is_enclosed:
                self._expect(")")
        self._loops += 1
        loop.body = self._block()
        self._loops -= 1
        return loop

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
                    chain.rest.append((self._advance().kind, self._expression(rank + 1)))
            left = chain
        return left

    def _signed(self, with_powers: bool) -> Expression:
        if self._token.kind in _PREFIXES:
            with self._nested(self._in_brackets):
                return syntax.Unary(self._advance().kind, self._signed(with_powers))
        operand, count = self._primary(), 0
        while with_powers and self._token.kind in ("^", ".^", "'", ".'"):
            self._limit_depth(count := count + 1)
            operator = self._advance()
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
        if kind == "number":
            return syntax.Literal(scalar(float(self._advance().text.lower().replace("d", "e"))))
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
        self._names_used.append(first.text)
        while self._accept("."):
            self._limit_depth(len(reference.path))
            reference.path.append(self._expect("name").text)
        if self._in_brackets and self._token.space_before:
            return reference
        if opener := self._accept("(", "{"):
            reference.arguments, reference.in_braces = [], opener.kind == "{"
            closer = "}" if reference.in_braces else ")"
            with self._nested(in_brackets=False):
                while not self._accept(closer):
                    if reference.arguments and not self._accept(","):
                        raise self._unexpected(f"',' or '{closer}'")
                    whole = self._accept(":")
                    reference.arguments.append(syntax.Everything() if whole else self._expression())
        return reference

    def _brackets(self, is_cell: bool) -> syntax.Brackets:
        closer, opened, rows = "}" if is_cell else "]", self._token.line, []
        with self._nested(in_brackets=True):
            while self._token.kind != closer:
                rows += self._plain_rows(is_cell)
                self._advance()  # the opening bracket, or the end of the last row
                if (row := self._row(closer, opened)).items:
                    rows.append(row)
        self._advance()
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
            separated = self._advance() if self._token.kind == "," else self._token.space_before
            if not separated and self._token.kind not in (*ends, "=", END_OF_FILE):
                raise self._unexpected(f"a space, ',', ';' or '{closer}'")
        return row
