"""The parts of which a verdict is made."""

from dataclasses import dataclass
from typing import Any, Literal

Summary = dict[str, Any]
Tone = Literal["good", "doubt", "neutral"]


@dataclass(frozen=True)
class Statement:
    """One part of the verdict. `tone` is how far it should put the reader on guard."""

    topic: str
    headline: str
    detail: str
    tone: Tone
