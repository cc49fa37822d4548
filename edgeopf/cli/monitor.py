"""`edgeopf monitor`."""

import argparse
import curses
import math
import sys
import time
from contextlib import suppress
from pathlib import Path

from edgeopf.cli.frame import say
from edgeopf.errors import InputError
from edgeopf.fleet.monitor import screen
from edgeopf.fleet.monitor.config import read_monitor_config
from edgeopf.fleet.monitor.listener import USUAL_PATIENCE_SECONDS, Monitor
from edgeopf.report.text import summary
from edgeopf.text import printable

_REDRAW_SECONDS = 0.25
_COLOURS = {"good": curses.COLOR_GREEN, "warning": curses.COLOR_YELLOW, "bad": curses.COLOR_RED}
_PLAIN_SYMBOLS = str.maketrans("·●▁▂▃▄▅▆▇█", ".o__--==##")


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("config", metavar="CONFIG.toml", type=Path, help="monitor.toml, from edgeopf provision")
    add("--once", action="store_true", help="print the next dispatch that all nodes complete")
    add("--json", action="store_true", help="print each dispatch as `solve --json` would")
    add(
        "--timeout",
        metavar="SECONDS",
        type=float,
        help=f"how long --once waits; default: {USUAL_PATIENCE_SECONDS:g} s and three periods",
    )


def run(args: argparse.Namespace) -> int:
    if args.timeout is not None and not (args.once and 0 < args.timeout <= math.inf):
        raise InputError("--timeout goes with --once, and must be above 0")
    with Monitor(read_monitor_config(args.config)) as monitor:
        if args.once:
            result = monitor.next_dispatch(args.timeout).result
            for note in result.notes:
                say(f"note: {note}")
            print(result.to_json() if args.json else summary(result))
            return 0 if result.status == "optimal" else 1
        with suppress(KeyboardInterrupt):
            if args.json or not _has_screen():
                _log(monitor, as_json=args.json)
            curses.wrapper(_watch, monitor)
    return 0


def _has_screen() -> bool:
    if not (sys.stdout.isatty() and sys.stdin.isatty()):
        return False
    try:
        curses.setupterm()
    except curses.error:
        return False
    return curses.tigetstr("cup") is not None


def _log(monitor: Monitor, *, as_json: bool) -> None:
    """Print a line for each dispatch, and warn of each new problem, until interrupted."""
    known = {monitor.outage}
    while True:
        for dispatch in monitor.listen():
            result, clock = dispatch.result, time.strftime("%Y-%m-%d %H:%M:%S")
            line = f"{clock} {screen.describe(dispatch)}; {screen.effort(result)}"
            print(result.to_json() if as_json else line, flush=True)
        problems = screen.troubles(monitor.state, monitor.outage)
        for problem in problems:
            if problem not in known:
                say(f"warning: {problem}")
        known = set(problems)


def _watch(window: curses.window, monitor: Monitor) -> None:
    styles = _styles()
    window.nodelay(True)
    first, due = 0, 0.0
    while (key := window.getch()) not in (ord("q"), ord("Q")):
        if key == -1:
            monitor.listen()
            if time.monotonic() < due:
                continue
        now, height = time.monotonic(), window.getmaxyx()[0]
        rows = [*screen.heading(monitor.state, monitor.outage, now), screen.Row("")]
        room = max(1, height - len(rows) - 2)
        total = len(screen.places(monitor.state))
        first = max(0, min(first + _scroll(key, room, total), total - room))
        rows += screen.table(monitor.state, now, first, room)
        shown = f"rows {first + 1:,} to {min(first + room, total):,} of {total:,}"
        rows.append(screen.Row(f"{shown}; arrows and page keys scroll, q quits", "faint"))
        _draw(window, rows, styles)
        due = now + _REDRAW_SECONDS


def _styles() -> dict[str, int]:
    styles = {"title": curses.A_BOLD, "faint": curses.A_DIM}
    with suppress(curses.error):
        curses.curs_set(0)
    with suppress(curses.error, ValueError):  # a terminal without colours
        curses.use_default_colors()
        for pair, (tone, colour) in enumerate(_COLOURS.items(), start=1):
            curses.init_pair(pair, colour, -1)
            styles[tone] = curses.color_pair(pair)
    return styles


def _scroll(key: int, page: int, total: int) -> int:
    return {
        curses.KEY_UP: -1,
        curses.KEY_DOWN: 1,
        curses.KEY_PPAGE: -page,
        curses.KEY_NPAGE: page,
        curses.KEY_HOME: -total,
        curses.KEY_END: total,
    }.get(key, 0)


def _draw(window: curses.window, rows: list[screen.Row], styles: dict[str, int]) -> None:
    height, width = window.getmaxyx()
    window.erase()
    for y, row in enumerate(rows[:height]):
        text = printable(row.text[:width])
        if window.encoding.lower() != "utf-8":
            text = text.translate(_PLAIN_SYMBOLS).encode("ascii", "replace").decode()
        with suppress(curses.error):  # raised on reaching the last cell
            window.move(y, 0)
            window.clrtoeol()  # wide characters may have run over from the line above
            window.addnstr(text, width, styles.get(row.tone, curses.A_NORMAL))
    window.refresh()
