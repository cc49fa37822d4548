"""`python -m edgeopf` is the `edgeopf` command."""

import sys

from edgeopf.cli import main

if __name__ == "__main__":
    sys.exit(main())
