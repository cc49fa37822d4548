"""Bring provisioned files up to date without losing what users added to them."""

import hashlib
import tomllib
from collections import defaultdict
from typing import Any, NamedTuple

import tomlkit
from tomlkit.items import AoT, Array

from edgeopf.errors import InputError
from edgeopf.files import decode
from edgeopf.fleet.provision.changes import ChangeSet
from edgeopf.node.config.reader import load_toml

_OWN_LINES = "# Lines below this one are yours: edgeopf provision keeps them.\n"
_SHARED_TABLES = ("broker", "control")  # where a user's own keys and values stay
_FROM_THE_CASE = ("law", "bus", "line", "feeder")  # they go if a new config lacks them


class Trace(NamedTuple):
    """What was last generated for a file, by which a user's edits are recognised."""

    digest: str
    shared: dict[str, dict[str, Any]]


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="surrogateescape")).hexdigest()


def update_text(changes: ChangeSet, name: str, text: str, last: Trace | None) -> Trace:
    """Write a file whose head is ours and whose tail is the user's."""
    old = decode(changes.read(name) or b"", str(changes.folder / name))
    head, _, tail = old.partition(f"\n{_OWN_LINES}")
    if head and head != text and not (last and last.digest == _digest(head)):
        changes.back_up(name, "was edited above its last comment")
    changes.put(name, f"{text}\n{_OWN_LINES}{tail}")
    return Trace(_digest(text), {})


def update_toml(changes: ChangeSet, name: str, text: str, last: Trace | None) -> Trace:
    """Write a config. Buses and lines follow the case; all that the user added is kept."""
    fresh = tomllib.loads(text)
    trace = Trace(_digest(text), {key: fresh[key] for key in _SHARED_TABLES if key in fresh})
    data = changes.read(name) or b""
    old_text = decode(data, str(changes.folder / name))
    if not old_text.strip() or (last and last.digest == _digest(old_text)):
        changes.put(name, data if old_text == text else text)
        return trace
    try:
        old = load_toml(changes.folder / name)
    except InputError as error:
        raise InputError(f"{error}; mend or delete the file") from None
    wanted = _merged(old, fresh, last.shared if last else {})
    if wanted == old:
        changes.put(name, data)
    else:
        changes.back_up(
            name, "has your edits: its buses and lines follow the case, the rest is kept"
        )
        changes.put(name, _rewritten(old_text, wanted))
    return trace


def retire(changes: ChangeSet, name: str, last: Trace) -> None:
    """Remove a file that is no longer needed."""
    old = (changes.read(name) or b"").decode(errors="replace").removesuffix(f"\n{_OWN_LINES}")
    if old and _digest(old) != last.digest:
        changes.back_up(name, "is no longer needed, but had your edits")
    changes.remove(name)


def _merged(
    old: dict[str, Any], fresh: dict[str, Any], last: dict[str, dict[str, Any]]
) -> dict[str, Any]:
    wanted = {key: value for key, value in old.items() if key not in _FROM_THE_CASE} | fresh
    for title in _SHARED_TABLES:
        if title not in fresh or not isinstance(old.get(title), dict):
            continue
        before, now = last.get(title, {}), fresh[title]
        changed = {key for key in before | now if before.get(key) != now.get(key)}
        kept = {key: value for key, value in old[title].items() if key not in changed}
        wanted[title] = now | kept
    return wanted


def _rewritten(text: str, wanted: dict[str, Any]) -> str:
    """Edit the text in place, which keeps its comments, unless its layout defeats that."""
    try:
        document = tomlkit.parse(text)
        _align(document, wanted)
        if tomllib.loads(edited := document.as_string()) == wanted:
            return edited
    except (ValueError, tomlkit.exceptions.TOMLKitError):
        pass
    return tomlkit.dumps(wanted)


def _align(table: Any, wanted: dict[str, Any]) -> None:
    for key in [key for key in table if key not in wanted]:
        del table[key]
    for key, value in wanted.items():
        present = table.get(key)
        if present == value:
            continue
        if isinstance(present, dict) and isinstance(value, dict):
            _align(present, value)
        elif isinstance(present, AoT) and isinstance(value, list):
            table[key] = _aligned_entries(present, value)
        elif isinstance(present, Array) and _are_tables(value):
            table[key] = tomlkit.array().multiline(True)
            table[key].extend(value)
        else:
            table[key] = _laid_out(value)


def _are_tables(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and isinstance(value[0], dict)


def _laid_out(value: Any) -> Any:
    """A matrix keeps a line for each row."""
    if not (isinstance(value, list) and len(value) > 1 and isinstance(value[0], list)):
        return value
    rows = tomlkit.array()
    rows.extend(value)
    return rows.multiline(isinstance(value[0][0], float))


def _aligned_entries(present: AoT, wanted: list[dict[str, Any]]) -> AoT:
    def label(entry: dict[str, Any]) -> str:
        return str(entry.get("id", entry.get("row", entry.get("name"))))

    known: dict[str, list[Any]] = defaultdict(list)  # the legs of a load share its name
    for entry in present:
        known[label(entry)].append(entry)
    # A comment above the next table, such as a user's device, is parsed as the last entry's.
    body, remarks = present[-1].value.body, []
    while body and body[-1][0] is None:
        remarks.append(body.pop()[1])
    entries = tomlkit.aot()
    for values in wanted:
        entry = (known[label(values)] or [tomlkit.table()]).pop(0)
        _align(entry, values)
        entries.append(entry)
    for remark in reversed(remarks):
        entries[-1].append(None, remark)
    return entries
