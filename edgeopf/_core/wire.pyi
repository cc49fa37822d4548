VERSION: int
MAX_BYTES: int

class WireError(ValueError):
    reason: str  # malformed, oversized, non_finite or version

def check(message: bytes) -> None: ...
