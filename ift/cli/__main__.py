"""`python -m ift.cli` is `ift-run`."""

import sys

from ift.cli import main

if __name__ == "__main__":
    sys.exit(main())
