"""The `torchnlk` command: arguments and printing only.

Commands import torch and matplotlib inside their functions, so that `--help` is instant.
"""

from torchnlk.cli.app import main

__all__ = ["main"]
