"""The limits that bound the time and memory which any file can take."""

MAX_NESTING = 32  # brackets, operators, fields and blocks inside each other
MAX_TOKENS = 200_000  # outside plain rows; a hundred blank or comment lines count as one
MAX_PLAIN_ROWS = 1_000_000  # between brackets: numbers alone, one string, a comment or nothing
MAX_NUMBERS = 40_000_000  # read and computed, in all


class MatlabError(Exception):
    """The file is not valid MATLAB, or is outside the subset. Line 0 means not known yet."""

    def __init__(self, message: str, line: int = 0) -> None:
        super().__init__(message)
        self.line = line


class Budget:
    """Counts numbers before they are stored."""

    def __init__(self) -> None:
        self._left = MAX_NUMBERS

    def spend(self, numbers: float, line: int = 0) -> None:
        if not numbers <= self._left:
            message = f"the file reads and computes more than the limit of {MAX_NUMBERS:,} numbers"
            raise MatlabError(message, line)
        self._left -= int(numbers)

    def spend_on(self, rows: int, columns: int) -> None:
        """Pay for a matrix. An empty one still costs its length, which indexing would list."""
        self.spend(max(rows, 1) * max(columns, 1))
