"""`python -m jenkf`."""

import sys

from jenkf.cli import main

if __name__ == "__main__":
    sys.exit(main())
