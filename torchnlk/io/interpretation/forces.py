"""What a force in a file is: L[u] itself, a load that balances it, or what drives a motion."""

from dataclasses import replace

import numpy as np

from torchnlk._errors import warn
from torchnlk.io.interpretation.contents import Contents
from torchnlk.io.interpretation.value_checks import ALIKE, correlation
from torchnlk.io.names import EXTERNAL, FORCE_DENSITY, is_called, pattern_of
from torchnlk.io.options import naming

_BALANCED = 1e-5  # of the sum of their sizes: forces that cancel to the printed digits
_CLEAR = 4  # deviations of the correlation between unrelated fields
_BARE = ("force", "forces")


def judge(file: Contents) -> None:
    """Give f the sign of L[u], and drop a g that is no forcing."""
    given = file.options.names or {}
    if ("f" in file.fields or file.options.kind == "loads") and not given.get("f"):
        u, f = ("v", "u") if file.options.kind == "loads" else ("u", "f")
        _sign(file, u, f, bool(given.get("g")))
    elif "g" in file.fields and "g" not in given and not _is_forcing(file):
        del file.fields["g"]


def _sign(file: Contents, u: str, f: str, told: bool) -> None:
    """At rest, L[u] is minus the load. A load does work on u, and L[u] resists it."""
    force, work = file.fields[f].variable, 0.0
    is_load = told or is_called(force, EXTERNAL)
    if not (is_load or is_called(force, (*_BARE, "forcing", "source"))):
        return
    if u in file.fields and file.fields[u].shape == file.fields[f].shape:
        work = correlation(values := file.probe(u), file.probe(f)) * np.sqrt(values.size)
    if told or (is_load and work > -_CLEAR):
        file.notes.append(f"{force.name} is a load on a body at rest, so f = L[u] is its negative")
        negative = replace(force, load=lambda index: -force.read(index))
        file.fields[f] = replace(file.fields[f], variable=negative)
    elif is_load or work > _CLEAR:
        as_f, as_load = (naming(role, pattern_of(force)) for role in "fg")
        warn(
            f"The sign of {force.name} is in doubt. It is read as L[u]: confirm that with {as_f}. "
            f"A load on a body at rest is -L[u]: pass {as_load}."
        )


def _is_forcing(file: Contents) -> bool:
    """Tell whether what is just called a force drives the motion, or is the body's own."""
    u, g = file.fields["u"], file.fields["g"].variable
    by_name, (as_f, as_g) = is_called(g, FORCE_DENSITY), (naming(r, pattern_of(g)) for r in "fg")
    if not (by_name or is_called(g, _BARE)) or file.fields["g"].shape != u.shape:
        return True
    values, force, t = file.probe("u"), file.probe("g"), file.t[u.probe_window()[1]]
    t = t.reshape(-1, *[1] * (values.ndim - 2))
    acceleration = np.diff(np.diff(values, axis=1) / np.diff(t, axis=0), axis=1) / (t[2:] - t[:-2])
    if by_name or correlation(acceleration, force[:, 1:-1]) > ALIKE:
        cause = "is so named in Peridigm and PeriLab" if by_name else "follows the acceleration"
        warn(
            f"{g.name} counts as the internal force, which {cause}, and is not used. Confirm that "
            f"with {naming('g', '')}. Pass {as_f} to fit it as L[u], or {as_g} for a forcing."
        )
        return False
    by_point = np.nan_to_num(force).reshape(*force.shape[:3], -1)
    if abs(by_point.sum(-1)).max() < _BALANCED * abs(by_point).sum(-1).max():
        warn(
            f"{g.name} is read as the forcing, but it sums to zero as internal forces do. "
            f"Confirm it with {as_g}; for L[u], pass {as_f}."
        )
    return True
