"""`python -m torchnlk` is the `torchnlk` command."""

import sys

from torchnlk.cli import main

if __name__ == "__main__":
    sys.exit(main())
