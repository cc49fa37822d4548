"""The files that a script names, found as Windows would find them."""

import codecs
import os
import re
from pathlib import Path

from edgeopf.errors import InputError
from edgeopf.files import decode, read_bytes
from edgeopf.formats.opendss import rules


def find(folder: Path, name: str) -> Path | None:
    """Follow a name in any letter case and with either slash. The exact spelling comes first."""
    name = name.strip().replace("\\", "/")
    path = Path("/") if name.startswith("/") else folder
    try:
        for part in filter(None, name.split("/")):
            if not (path / part).exists():
                wanted = part.rstrip(". ").casefold()
                matches = sorted(e.name for e in path.iterdir() if e.name.casefold() == wanted)
                if len(matches) > 1:
                    raise InputError(f"{name} could be {matches[0]} or {matches[1]}")
                if not matches:
                    return None
                part = matches[0]
            path /= part
    except OSError:
        return None
    return path


def is_marked(path: Path) -> bool:
    """Whether a text file is in UTF-16 or starts with a byte-order mark."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        head = file.read(8)
    return head.startswith(codecs.BOM_UTF8) or b"\0" in head


class Files:
    """Hands out a script's files, within the limits of size."""

    def __init__(self) -> None:
        self._bytes = 0
        self.names: set[str] = set()

    def locate(self, folder: Path, name: str, suffix: str = "") -> Path:
        found = find(folder, name)
        if suffix and not (found and found.is_file()):
            found = find(folder, name + suffix) or found
        if found is None:
            on_drive = re.match(r"[A-Za-z]:", name)
            hint = ": name it relative to the script" if on_drive else f" in {folder}"
            raise InputError(f"there is no file {name[:200]}{hint}")
        return found

    def admit(self, path: Path) -> str:
        """Count a file's size, and return its full name."""
        if not path.is_file():
            raise InputError(f"{path} is not an ordinary file")
        self._bytes += path.stat().st_size
        if self._bytes > rules.MAX_TOTAL_BYTES:
            raise InputError(f"the files add up to more than {rules.MAX_TOTAL_BYTES:,} bytes")
        self.names.add(name := os.fspath(path.absolute()))
        return name

    def text(self, path: Path) -> str:
        self.admit(path)
        data = read_bytes(path, rules.MAX_FILE_BYTES)
        if 20 * data.count(0) < len(data):  # stray NULs, as in EPRI's circuits; UTF-16 has far more
            data = data.replace(b"\0", b" ")
        return decode(data, str(path))
