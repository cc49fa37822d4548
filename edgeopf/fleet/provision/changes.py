"""Changes to a folder, gathered first so that a refusal leaves it as it was."""

import stat
from itertools import count
from pathlib import Path
from typing import NamedTuple

from edgeopf.errors import InputError
from edgeopf.files import read_bytes, write_atomically
from edgeopf.node.config.reader import MAX_CONFIG_BYTES

_SECRET, _PLAIN = 0o600, 0o644


class Summary(NamedTuple):
    """What happened to the folder. Files are named by their paths within it."""

    written: list[str]
    removed: list[str]
    unchanged: int
    notes: list[str]


class ChangeSet:
    """Files to write, in the order in which they were first put, and files to remove."""

    def __init__(self, folder: Path) -> None:
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder}: not a folder")
        self.folder = folder
        self.notes: list[str] = []
        self._files: dict[str, tuple[bytes, bool]] = {}
        self._removals: list[str] = []

    def read(self, name: str) -> bytes | None:
        """Return what the file holds now, if there is one."""
        path = self.folder / name
        return read_bytes(path, 4 * MAX_CONFIG_BYTES) if path.exists() else None

    def put(self, name: str, content: str | bytes, *, secret: bool = False) -> None:
        data = content.encode(errors="surrogateescape") if isinstance(content, str) else content
        self._files[name] = data, secret

    def make_secret(self, name: str) -> None:
        self._files[name] = self._files[name][0], True

    def remove(self, name: str) -> None:
        if (self.folder / name).exists():
            self._removals.append(name)

    def back_up(self, name: str, why: str) -> None:
        """Keep a copy of the file as it is now, under a name that no earlier copy has."""
        copies = (f"replaced/{Path(name).name}.{number}" for number in count(1))
        copy = next(copy for copy in copies if not (self.folder / copy).exists())
        self.put(copy, self.read(name) or b"", secret=True)
        self.notes.append(f"{name} {why}; the old file is {copy}")

    def apply(self) -> Summary:
        written = [name for name, file in self._files.items() if self._write(name, *file)]
        for name in self._removals:
            (self.folder / name).unlink()
        return Summary(written, self._removals, len(self._files) - len(written), self.notes)

    def _write(self, name: str, data: bytes, secret: bool) -> bool:
        path, old = self.folder / name, self.read(name)
        old_mode = _PLAIN if old is None else stat.S_IMODE(path.stat().st_mode)
        mode = _SECRET if secret else old_mode
        if old == data and mode == old_mode:
            return False
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, data, mode)
        return True
