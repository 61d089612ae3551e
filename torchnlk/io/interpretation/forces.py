"""What a force in a file is: L[u] itself, a load that balances it, or what drives a motion."""

from dataclasses import replace

import numpy as np

from torchnlk._errors import warn
from torchnlk.io.interpretation.ordered_array import OrderedArray
from torchnlk.io.interpretation.roles import Kind
from torchnlk.io.interpretation.value_checks import ALIKE, correlation
from torchnlk.io.names import EXTERNAL, FORCE_DENSITY, is_called, pattern_of
from torchnlk.io.options import Options, naming

_BALANCED = 1e-5  # of the sum of their sizes: forces that cancel to the printed digits


def judge(
    fields: dict[str, OrderedArray],
    t: np.ndarray | None,
    options: Options,
    kind: Kind,
    notes: list[str],
) -> None:
    """Give f the sign of L[u], and drop a g that is no forcing."""
    if kind == "loads":  # which come as "u"
        fields["u"] = _signed(fields.get("v"), fields["u"], options, notes)
    elif "f" in fields:
        fields["f"] = _signed(fields["u"], fields["f"], options, notes)
    elif t is not None and "g" in fields and not _is_forcing(fields["u"], fields["g"], t, options):
        del fields["g"]


def _signed(
    u: OrderedArray | None, f: OrderedArray, options: Options, notes: list[str]
) -> OrderedArray:
    """Return L[u]. At rest that is minus the load, which does work on u where L[u] resists it."""
    given, name = options.names or {}, pattern_of(f.variable)
    is_load = bool(given.get("g")) or is_called(f.variable, EXTERNAL)
    if given.get("f") or not (
        is_load or is_called(f.variable, ("force", "forces", "forcing", "source"))
    ):
        return f
    work = 0.0  # in deviations of that of unrelated fields
    if u and u.shape == f.shape:
        values, force = (array.read(*u.probe_window()) for array in (u, f))
        work = correlation(values, force) * np.sqrt(force.size)
    if is_load and (given.get("g") or work > -4):
        notes.append(f"{f.variable.name} is a load on a body at rest, so f = L[u] is its negative")
        return replace(f, variable=replace(f.variable, load=lambda i: -f.variable.read(i)))
    if is_load or work > 4:
        warn(
            f"The sign of {f.variable.name} is in doubt. It is read as L[u]: confirm that with "
            f"{naming('f', name)}. A load on a body at rest is -L[u]: pass {naming('g', name)}."
        )
    return f


def _is_forcing(u: OrderedArray, g: OrderedArray, t: np.ndarray, options: Options) -> bool:
    """Tell whether what is just called a force drives the motion, or is the body's own."""
    by_name, name = is_called(g.variable, FORCE_DENSITY), pattern_of(g.variable)
    bare = by_name or is_called(g.variable, ("force", "forces"))
    if not bare or "g" in (options.names or {}) or g.shape != u.shape:
        return True
    window = u.probe_window()
    values, force, t = u.read(*window), g.read(*window), t[window[1]]
    spread = (-1, *[1] * (values.ndim - 2))
    acceleration = np.diff(np.diff(values, axis=1) / np.diff(t).reshape(spread), axis=1)
    acceleration /= (t[2:] - t[:-2]).reshape(spread)
    if by_name or correlation(acceleration, force[:, 1:-1]) > ALIKE:
        cause = "is so named in Peridigm and PeriLab" if by_name else "follows the acceleration"
        warn(
            f"{g.variable.name} counts as the internal force, which {cause}, and is not used. "
            f"Confirm that with {naming('g', '')}. Pass {naming('f', name)} to fit it as L[u], "
            f"or {naming('g', name)} for a forcing."
        )
        return False
    by_point = np.nan_to_num(force).reshape(*force.shape[:3], -1)
    if abs(by_point.sum(-1)).max() < _BALANCED * abs(by_point).sum(-1).max():
        warn(
            f"{g.variable.name} is read as the forcing, but it sums to zero as internal forces "
            f"do. Confirm it with {naming('g', name)}; for L[u], pass {naming('f', name)}."
        )
    return True
