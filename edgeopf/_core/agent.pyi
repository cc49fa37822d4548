from edgeopf.view import Answer, Progress, Settings, View

class Agent:
    """One bus's part in one solve. Each link must deliver every message once, and in order."""

    def __init__(self, view: View, settings: Settings, start: Answer | None = None) -> None: ...
    @property
    def neighbours(self) -> tuple[int, ...]: ...
    @property
    def done(self) -> bool: ...
    @property
    def iterations(self) -> int: ...
    def start(self) -> list[tuple[int, bytes]]:
        """Begin, before any `receive`. Return the (neighbour, message) pairs to send."""
    def receive(self, neighbour: int, message: bytes) -> list[tuple[int, bytes]]:
        """Take one message and return those to send.

        Raises WireError, and changes nothing, if `wire.check` fails or the sender is no neighbour.
        A well-formed message that breaks the protocol ends the island's solve as not converged.
        """
    def progress(self) -> Progress | None:
        """The island's latest figures, if this agent is its root and has any."""
    def answer(self) -> Answer:
        """The answer; before `done`, the current iterate, marked not converged."""
