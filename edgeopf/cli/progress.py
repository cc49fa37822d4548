"""Progress on standard error: one line that updates itself, or in a log one every few seconds."""

import shutil
import sys
import time
from contextlib import AbstractContextManager

from edgeopf.view import Progress

TERMINAL_SECONDS = 0.25
LOG_SECONDS = 5.0
_ERASE_LINE = "\r\x1b[K"


class ProgressLine(AbstractContextManager["ProgressLine"]):
    """A listener for a solve's progress. A short solve prints nothing."""

    def __init__(self, label: str) -> None:
        self._label = label
        self._in_place = sys.stderr.isatty()
        self._interval = TERMINAL_SECONDS if self._in_place else LOG_SECONDS
        self._began = self._shown = time.monotonic()

    def __exit__(self, *_: object) -> None:
        if self._in_place and self._shown > self._began:
            print(_ERASE_LINE, end="", file=sys.stderr, flush=True)

    def __call__(self, progress: Progress) -> None:
        now = time.monotonic()
        if now - self._shown < self._interval:
            return
        self._shown = now
        line = (
            f"{self._label}: {now - self._began:.0f} s, iteration {progress.iteration:,}, "
            f"residuals {progress.primal:.1e} and {progress.dual:.1e}, cost {progress.cost:.6g}"
        )
        if self._in_place:
            line = _ERASE_LINE + line[: shutil.get_terminal_size().columns - 1]
        print(line, end="" if self._in_place else "\n", file=sys.stderr, flush=True)
