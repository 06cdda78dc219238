"""`python -m gemini` is the `gemini-search` command."""

import sys

from gemini.cli import main

if __name__ == "__main__":
    sys.exit(main())
