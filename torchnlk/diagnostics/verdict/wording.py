"""Numbers and lists in words, and text for any terminal."""

import math
import textwrap
import unicodedata
from collections.abc import Iterable, Sequence

from torchnlk._text import plain

_WIDTH = 100
_FINEST = 1e-5  # of a value: a narrower band is rounded up to this
_SPELLED = {"−": "-", "–": "-", "×": "x", "→": "->", "±": "+/-", "²": "^2", "³": "^3", "·": "*"}
_SPELLED |= {"‖": "|", "≈": "~", "≤": "<=", "≥": ">=", "…": "...", "’": "'", "λ": "lambda"}


def percent(share: float | None) -> str:
    """A ratio to two digits or so. What falls short of 100% is not rounded up to it."""
    if share is None or not math.isfinite(share):
        return "n/a"
    if 0 < share < 1e-5:
        return "under 0.001%"
    if 0.99 < share < 1 - 1e-12:
        return f"{math.floor(share * 1e4) / 100:g}%"
    return f"{share:,.0%}" if share >= 0.095 else f"{float(f'{100 * share:.2g}'):g}%"


def counted(number: int, noun: str) -> str:
    """As in "1 sample" and "2 samples"."""
    return f"{number:,} {noun}{'s' * (number != 1)}"


def listed(items: Sequence[str]) -> str:
    """As in "a, b and c"."""
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def with_band(value: float, half: float | None) -> str:
    """A value and half the width of its band, with no more digits than that leaves."""
    if not half or not math.isfinite(half + value):
        return f"{value:.4g}".replace("-", "−", value < 0)
    half = max(half, _FINEST * abs(value))
    power = math.floor(math.log10(max(abs(value), half)))
    power *= not -3 <= power <= 5  # only very small and very large numbers get a common exponent
    places = 1 - math.floor(math.log10(half)) + power
    both = (round(number / 10.0**power, places) + 0 for number in (value, half))
    text = "{1:.{0}f} ± {2:.{0}f}".format(max(places, 0), *both)
    return (f"({text})e{power}" if power else text).replace("-", "−")


def labelled(rows: Iterable[Sequence[str]]) -> str:
    """Paragraphs, each beside its label, in ASCII so that any stream can take them."""
    rows = [[in_ascii(text) for text in row] for row in rows]
    margin = 2 + max(len(label) for label, _ in rows)
    wrapper = textwrap.TextWrapper(_WIDTH - margin, break_long_words=False, break_on_hyphens=False)
    return "\n".join(
        (label.ljust(margin) + f"\n{' ' * margin}".join(wrapper.wrap(text))).rstrip()
        for label, text in rows
    )


def in_ascii(text: str) -> str:
    """Spell out Greek letters and signs, and escape whatever else ASCII lacks."""
    return "".join(map(_spelled, plain(text))).encode("ascii", "backslashreplace").decode()


def _spelled(letter: str) -> str:
    if letter.isascii() or letter in _SPELLED:
        return _SPELLED.get(letter, letter)
    *kind, name = unicodedata.name(letter, "?").lower().split()
    if kind[:1] != ["greek"] or len(kind) != 3:
        return letter
    return name.title() if "capital" in kind else name
