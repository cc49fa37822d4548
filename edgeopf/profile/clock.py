"""Times of a profile or a scenario, in seconds from the first midnight."""

import re

HOUR = 3600
DAY = 24 * HOUR
_CLOCK = re.compile(r"(\d{1,4}):([0-5]\d)(?::([0-5]\d)(?:[.,]\d+)?)?\s*(?:([ap])\.?m\.?)?", re.I)


def parse_clock(text: str) -> int | None:
    """Read 13:30, 13:30:00 or 1:30 PM. Hours run on past 24 into the next days."""
    if not (match := _CLOCK.fullmatch(text.strip())):
        return None
    hours = int(match[1])
    if match[4]:
        if hours > 12:
            return None
        hours = hours % 12 + (12 if match[4].lower() == "p" else 0)
    return hours * HOUR + int(match[2]) * 60 + int(match[3] or 0)


def clock(seconds: float) -> str:
    hours, rest = divmod(round(seconds), HOUR)
    return f"{hours:02}:{rest // 60:02}" + (f":{rest % 60:02}" if rest % 60 else "")
