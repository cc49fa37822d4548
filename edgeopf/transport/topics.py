"""The MQTT topics. Each names the node that may write it, or the one that may read it."""

import re
from typing import NamedTuple

NAME_RULE = "1 to 64 letters, digits, '.', '_' or '-', starting with a letter or digit"
_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,63}")


def is_name(text: str) -> bool:
    """Whether the text is safe as a topic level, a user name and a file name."""
    return _NAME.fullmatch(text) is not None


def is_prefix(text: str) -> bool:
    return len(text) <= 200 and all(map(is_name, text.split("/")))


class Topics(NamedTuple):
    """The topics of one grid. Pass "+" for a name to get a filter."""

    prefix: str = "edgeopf"

    def link(self, to: str, sender: str) -> str:
        return f"{self.prefix}/link/{to}/{sender}"

    def status(self, node: str) -> str:
        return f"{self.prefix}/status/{node}"

    def result(self, node: str) -> str:
        return f"{self.prefix}/result/{node}"

    def plan(self, node: str) -> str:
        return f"{self.prefix}/plan/{node}"

    def input(self, node: str, kind: str = "+", element: int | str = "+") -> str:
        """`kind` is such as bus or forecast, and `element` its id, row or label."""
        return f"{self.prefix}/input/{node}/{kind}/{element}"

    def step(self) -> str:
        return f"{self.prefix}/step"

    def read_by(self, node: str) -> tuple[str, ...]:
        """All that a node needs to read."""
        return self.link(node, "+"), self.input(node), self.status(node), self.step()
