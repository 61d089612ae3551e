"""What gives a layer's weight its meaning, as a tensor that travels in the state.

Users cast states, average them and store them in formats that hold only tensors. A number such as
the horizon would not survive that exactly. Hexadecimal digits do, since every float type holds
them and a mean of equal digits rounds back to the digit.
"""

import json
import zlib
from typing import Any

import torch
from torch import Tensor

from torchnlk._errors import warn

VERSION = 1  # states with no definition at all are those of the first release

_BLOCK = 256  # bytes; padding gives most layers one shape, which loaders that work in place need
_ROUND_OFF = 0.25  # a digit further from a whole number is a mean of different digits


def encode(definition: dict[str, Any], like: Tensor) -> Tensor:
    """The digits of a JSON text and its checksum, with the dtype and device of `like`."""
    text = json.dumps({"version": VERSION} | definition).encode()
    text += b" " * (-(len(text) + 4) % _BLOCK)
    digits = [int(digit, 16) for digit in (text + _checksum(text)).hex()]
    return torch.tensor(digits, dtype=like.dtype, device=like.device)


def decode(digits: Tensor) -> dict[str, Any]:
    """Undo `encode`. If that is impossible, warn and return an empty dictionary."""
    if digits.is_meta:
        return {}
    values = digits.detach().cpu().double().flatten()
    whole = values.round().clamp(0, 15)
    readable = len(values) % 2 == 0 and bool(((values - whole).abs() < _ROUND_OFF).all())
    data = bytes.fromhex("".join(f"{d:x}" for d in whole.long().tolist())) if readable else b""
    if data[-4:] != _checksum(data[:-4]):
        warn(
            "The state's record of its basis and terms is unreadable, so this layer keeps its own. "
            "If the state is an average, average only layers with one config()."
        )
        return {}
    definition = json.loads(data[:-4])
    if (version := definition.pop("version")) > VERSION:
        raise ValueError(
            f"This state has format version {version}, and this torchnlk reads up to {VERSION}. "
            "Upgrade to a newer torchnlk."
        )
    return definition


def _checksum(text: bytes) -> bytes:
    return zlib.crc32(text).to_bytes(4, "big")
