"""How `newton` grows from 10,000 to 100,000 buses: `python -m benchmarks.newton_scale`.

Time is all of `solve_seconds` over the iterations. scaling.py says how it is measured.
"""

import sys

from benchmarks import scaling
from tests.support.synthetic import feeder

if __name__ == "__main__":
    sys.exit(scaling.compare(feeder, (10_000, 100_000), per_iteration=True))
