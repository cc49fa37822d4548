"""The limits that bound the time and memory which any file can take."""

MAX_NESTING = 32  # brackets, operators, fields and blocks inside each other
MAX_TOKENS = 200_000  # outside plain rows; a hundred blank or comment lines count as one
MAX_PLAIN_ROWS = 1_000_000  # between brackets: numbers alone, one string, a comment or nothing
MAX_STRING = 1_000_000  # characters
MAX_NUMBERS = 40_000_000  # read and computed, in all

# All other work counts as the numbers that take as long to compute, so that the one limit bounds
# the time of any mixture. benchmarks/parser_limits.py measures how well these fit.
TOKEN_COST = 120
STEP_COST = 100  # a statement, a turn of a loop, or an operation in an expression
ARRAY_COST = 600  # a function's call, or an index or a bracket with more than one number
OBJECT_COST = 20  # a cell or a field, whose memory matters too
SLOW_COST = 4  # each number of a sine, a power or the like
SORT_COST = 12  # each number that is sorted


class MatlabError(Exception):
    """The file is not valid MATLAB, or is outside the subset. Line 0 means not known yet."""

    def __init__(self, message: str, line: int = 0) -> None:
        super().__init__(message)
        self.line = line


class Budget:
    """Counts numbers before they are stored, and other work before it is done."""

    def __init__(self) -> None:
        self.left = MAX_NUMBERS

    def spend(self, numbers: float, line: int = 0) -> None:
        if not numbers <= self.left:
            raise MatlabError(
                f"the file takes more work than the limit of {MAX_NUMBERS:,} numbers "
                "read and computed",
                line,
            )
        self.left -= int(numbers)

    def spend_on(self, rows: int, columns: int) -> None:
        """Pay for a matrix. An empty one still costs its length, which indexing would list."""
        self.spend((rows or 1) * (columns or 1))
