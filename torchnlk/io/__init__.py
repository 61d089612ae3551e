"""Users' files: `formats/` turns them into named arrays, and `interpretation/` finds u and f."""

from torchnlk.io.data import Data, open_data, read_data, read_loads, read_state
from torchnlk.io.stream import DataStream

__all__ = ["Data", "DataStream", "open_data", "read_data", "read_loads", "read_state"]
