"""Turn a script into statements that only build a circuit.

The engine never sees the user's text. Each statement is taken apart here and written anew, with
every name in full, so that no short form, position or variable can mean more to the engine than
it meant here.
"""

import math
import re
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from edgeopf.errors import InputError
from edgeopf.formats.opendss import rules
from edgeopf.formats.opendss.paths import Files, find, is_marked
from edgeopf.formats.opendss.syntax import Field, Vocabulary, fields, spelled, written

_VARIABLE = re.compile(r"@[^.^]+")


class Language(NamedTuple):
    """The engine's own words."""

    commands: Vocabulary
    options: Vocabulary
    properties: Mapping[str, Vocabulary]  # by class


class Script:
    """Runs a file and those that it redirects to. After an InputError, `place` is its line."""

    def __init__(self, language: Language, execute: Callable[[str], None]) -> None:
        self._language, self._execute, self.files = language, execute, Files()
        self._folder = Path()
        self._class = self._object = ""  # what a continuation line edits
        self._variables: dict[str, Field] = {}
        self._depth = self._statements = 0
        self._in_snapshot = True
        self.place = ""
        self.places: dict[str, str] = {}  # where each object was made, by its name in lower case
        self.positions: dict[str, tuple[float, float]] = {}
        self.skipped: dict[str, str] = {}  # the first place of each kind of statement left out
        self.notices: list[str] = []
        self.has_bases = False

    def run(self, path: Path) -> None:
        text, self._folder = self.files.text(path), path.parent
        in_comment = False
        for number, line in enumerate(text.split("\n"), start=1):
            in_comment = in_comment or line.lstrip().startswith("/*")
            if in_comment:
                in_comment = "*/" not in line
            elif items := fields(line):
                self.place = f"{path}, line {number}"
                self._statements += 1
                if self._statements > rules.MAX_STATEMENTS:
                    raise InputError(f"more than {rules.MAX_STATEMENTS:,} statements")
                self._statement(items)

    def _statement(self, items: list[Field]) -> None:
        if items[0].name:  # Class.name.property=value, or a property of the last object
            target, _, name = items[0].name.rpartition(".")
            items = [*map(self._substituted, [items[0]._replace(name=name), *items[1:]])]
            self._edit("edit", self._substituted(Field("", target)).value or self._last(), items)
            return
        word = items[0].value
        command = self._language.commands.find(word)
        if command == "var":
            for item in items[1:]:
                self._variables[item.name.lower()] = self._substituted(item)
        elif command in rules.REPORTING_COMMANDS:
            self._skip(command.capitalize())
        elif command is None:
            raise InputError(f"OpenDSS has no command {word[:60]}")
        else:
            self._command(command, [*map(self._substituted, items[1:])])

    def _command(self, command: str, items: list[Field]) -> None:
        if command in ("more", "m", "~"):
            self._edit("edit", self._last(), items)
        elif command in ("new", "edit", "batchedit"):
            self._edit(command, _subject(command, items), items[1:])
        elif command in ("set", "solve"):
            self._set(items)
            if command == "solve" and self._in_snapshot:
                self._execute("solve")
        elif command in ("redirect", "compile"):
            self._redirect(_subject(command, items), returns=command == "redirect")
        elif command in ("buscoords", "latlongcoords"):
            self._read_positions(_subject(command, items), swapped=command == "latlongcoords")
        elif command == "setbusxy":
            named = Vocabulary(("bus", "x", "y")).name_all(items, "parameter")
            given = {name: value for name, value, _ in named}
            self._position([given.get(key, "") for key in ("bus", "x", "y")])
        elif command == "cd":
            self._change_folder(_subject(command, items))
        elif command in rules.SWITCHING_COMMANDS:
            target = self._choose(_subject(command, items))
            self._execute(f"{command} {spelled(target)} {written(_harmless(items[1:]))}")
        elif command in rules.PLAIN_COMMANDS:
            if command.startswith("clear"):
                self.has_bases, self.positions = False, {}
            self._execute(f"{command} {written(_harmless(items))}")
        elif command == "doscmd":
            raise InputError("DOScmd is refused: reading a file runs no command")
        else:
            raise InputError(
                f"the command {command} is refused: it is not one that builds a circuit"
            )

    def _substituted(self, item: Field) -> Field:
        if not (match := _VARIABLE.match(item.value)):
            return item
        if (known := self._variables.get(match[0].lower())) is None:
            raise InputError(f"the variable {match[0][:60]} has no value")
        return Field(
            item.name, known.value + item.value[match.end() :], known.quoted or item.quoted
        )

    def _skip(self, what: str) -> None:
        self.skipped.setdefault(what, self.place)

    def _last(self) -> str:
        if not self._object:
            raise InputError("this line continues an object, and none comes before it")
        return f"{self._class}.{self._object}"

    def _choose(self, target: str) -> str:
        """Make an object the one that later lines continue, and return its full name."""
        kind, name = target.split(".", 1) if "." in target else (self._class, target)
        kind = kind.lower()
        if kind == "circuit":
            self._class, self._object = "vsource", "source"
        elif kind in self._language.properties:
            self._class, self._object = kind, name
        else:
            raise InputError(f"{target[:60]} is of no class that OpenDSS has")
        return f"{kind}.{name}"

    def _edit(self, command: str, target: str, items: list[Field]) -> None:
        target = self._choose(target)
        if command == "new":
            self.places[self._last().lower()] = self.place
        named = self._language.properties[self._class].name_all(items, f"{self._class} property")
        self._execute(f"{command} {spelled(target)} {written(self._vetted(named))}")

    def _vetted(self, items: Iterator[Field]) -> Iterator[Field]:
        for item in items:
            name, value = item.name, item.value.strip().lower()
            if name in rules.LIBRARY_PROPERTIES:
                if value != "none":
                    raise InputError(f"{self._last()}: {name} is refused: it would load a library")
            elif name in rules.IGNORED_PROPERTIES:
                if value.startswith(("y", "t")):
                    self._skip(f"{name}=")
            elif name == "action" and self._class in rules.SAVING_CLASSES:
                if self._class == "loadshape" and value.startswith("n"):
                    yield Field(name, "normalize")
                else:
                    self._skip("action=")
            elif name in rules.FILE_PROPERTIES:
                yield Field(name, self._data_file(name, item.value), True)
            else:
                yield self._with_file(item)

    def _data_file(self, kind: str, name: str) -> str:
        """The full name of a file that the engine will read itself."""
        full_name = self.files.admit(path := self.files.locate(self._folder, name))
        if kind.endswith("csvfile") and is_marked(path):
            raise InputError(f"{kind} takes no UTF-16 and no byte-order mark: save {name} as ASCII")
        return full_name

    def _with_file(self, item: Field) -> Field:
        """An array may be given as (file=NAME column=2)."""
        if "=" not in item.value or not (inner := fields(item.value)) or not inner[0].name:
            return item
        kind = Vocabulary(("file", "dblfile", "sngfile")).find(inner[0].name)
        if kind is None:
            raise InputError(f"{item.name} cannot be read from {inner[0].name[:60]}=")
        if kind == "file" and is_marked(path := self.files.locate(self._folder, inner[0].value)):
            return Field(item.name, _column(self.files.text(path), inner[1:]), True)
        first = Field(kind, self._data_file(kind, inner[0].value), True)
        return Field(item.name, written([first, *_harmless(inner[1:])]), True)

    def _set(self, items: list[Field]) -> None:
        for item in self._language.options.name_all(items, "option"):
            name, value = item.name, item.value.strip().lower()
            if name in rules.CIRCUIT_OPTIONS:
                self.has_bases |= name == "voltagebases"
                self._execute(f"set {written([self._with_file(item)])}")
            elif name in rules.OBJECT_OPTIONS:
                self._choose(item.value)
            elif name in rules.CLASS_OPTIONS:
                self._choose(f"{value}.")
            elif name in rules.REFUSED_VALUES:
                letters, reason = rules.REFUSED_VALUES[name]
                if value.startswith(letters):
                    raise InputError(reason)
            elif name == "mode":
                self._in_snapshot = value.startswith("s")
                if self._in_snapshot:
                    self._execute("set mode=snapshot")
                else:
                    self._skip("another mode than Snapshot")
            elif name == "datapath" and (found := find(self._folder, item.value)):
                self._folder = found
            else:
                self._skip(f"Set {name}")

    def _redirect(self, name: str, *, returns: bool) -> None:
        if self._depth == rules.MAX_DEPTH:
            raise InputError(f"files redirect to each other more than {rules.MAX_DEPTH} deep")
        folder, path = self._folder, self.files.locate(self._folder, name, ".dss")
        self._depth += 1
        self.run(path)
        self._depth -= 1
        self._folder = folder if returns else path.parent

    def _change_folder(self, name: str) -> None:
        found = find(self._folder, name)
        if found is None or not found.is_dir():
            raise InputError(f"there is no folder {name[:200]}")
        self._folder = found

    def _read_positions(self, name: str, *, swapped: bool) -> None:
        if find(self._folder, name) is None:
            self.notices.append(f"{self.place}: there is no file {name[:200]} of bus coordinates")
            return
        for line in self.files.text(self.files.locate(self._folder, name)).split("\n"):
            values = [item.value for item in fields(line.replace(";", ","))][:3]
            self._position(values[:1] + values[:0:-1] if swapped else values)

    def _position(self, values: list[str]) -> None:
        try:
            bus, x, y = values[0], float(values[1]), float(values[2])
        except (IndexError, ValueError):
            return  # a heading, or a bus without a place
        if math.isfinite(x + y):
            self.positions[bus.lower()] = (x, y)


def _subject(command: str, items: list[Field]) -> str:
    if not items:
        raise InputError(f"{command} names nothing")
    return items[0].value


def _column(text: str, parameters: list[Field]) -> str:
    """One column of a table as an array, for an encoding that the engine cannot read."""
    named = Vocabulary(("column", "header")).name_all(parameters, "parameter")
    given = {name: value.lower() for name, value, _ in named}
    rows = [row for line in text.split("\n") if (row := fields(line))]
    try:
        at = int(given.get("column", 1)) - 1
        cells = [row[at].value for row in rows[given.get("header", "").startswith(("y", "t")) :]]
        return " ".join(repr(float(cell)) for cell in cells)
    except (IndexError, ValueError):
        raise InputError("a row of its file has no number in that column") from None


def _harmless(items: list[Field]) -> list[Field]:
    for item in items:
        if item.name and not item.name.isalnum():
            raise InputError(f"there is no parameter {item.name[:60]}")
    return items
