VERSION: int
MAX_BYTES: int

class WireError(ValueError):
    """A message that must be dropped."""

    reason: str  # malformed, oversized, non_finite or version

def check(message: bytes) -> None:
    """Raise WireError unless the bytes are a well-formed message of this version."""
