"""Users' files, read as they come.

`formats` turns a file into named variables, `roles` says which is u, f, x and so on, `rows` and
`layout` find their axes, `steps` finds dx and dt, `source` joins these, and `data` serves arrays.
"""

from torchnlk.io.data import Data, DataStream, State, open_data, read_data, read_state

__all__ = ["Data", "DataStream", "State", "open_data", "read_data", "read_state"]
