"""`python -m snowstan`."""

import sys

from snowstan.cli import main

if __name__ == "__main__":
    sys.exit(main())
