"""Users' files, read as they come.

`formats/` turns bytes into named arrays, `meaning/` finds u, f, their axes and their grid or cloud
among them, and `data` serves the result. Both folders share `variable`, `names` and `options`.
"""

from torchnlk.io.data import Data, State, open_data, read_data, read_state
from torchnlk.io.stream import DataStream

__all__ = ["Data", "DataStream", "State", "open_data", "read_data", "read_state"]
