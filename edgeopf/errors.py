"""The errors that edgeopf raises on purpose. Each reads as a message for the user."""


class EdgeOpfError(Exception):
    """Base of every error below. `exit_status` is what the command line exits with."""

    exit_status = 2


class InputError(EdgeOpfError, ValueError):
    """A file, a value or an option is wrong. `problems` has one line for each fault found."""

    def __init__(self, *problems: str) -> None:
        super().__init__("\n".join(problems))
        self.problems = problems


class TransportError(EdgeOpfError):
    """A broker, a node's process or a device failed."""

    exit_status = 3
