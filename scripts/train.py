"""The ``mtsinfer`` command, for use from a checkout."""

import sys

from mtsinfer.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
