"""Which variable is u, which is f, and whether a file holds pairs, trajectories or a state."""

from torchnlk._errors import warn
from torchnlk._limits import MAX_STREAMED, refuse_above
from torchnlk.io.names import Finder, listing, numbering, pair_up, plays
from torchnlk.io.options import FIELDS, SPACE, Options, hint, naming
from torchnlk.io.variable import Variable

_SHARED_ROLES = (*SPACE, "sample", "channel", "dx", "dy", "dz", "horizon")


def find_roles(finder: Finder, options: Options, *, state: bool) -> dict[str, Variable]:
    """Return the variables by role. Data without "f" is a trajectory."""
    found = _state_roles(finder) if state else _data_roles(finder, options)
    fields = {role: found[role] for role in FIELDS if role in found}
    paired = sum(bool(field.parts) for field in fields.values()) > 1
    for role, field in fields.items():
        _check_field(found["u"], field)
        # The headings u, f, u, f are two samples, but u and u0 alone are two different things.
        if not (paired or finder.is_given(role)) and len(set(map(len, numbering(field)))) > 1:
            raise ValueError(
                f"{field.name} could each be {role}. Choose with {naming(role, field.parts[0])}."
            )
    return found | {role: variable for role in _SHARED_ROLES if (variable := finder.find(role))}


def _data_roles(finder: Finder, options: Options) -> dict[str, Variable]:
    """Find u with f, or u with a time and perhaps g."""
    u = finder.find("u")
    if u is None:
        x, y = finder.unused.get("x"), finder.unused.get("y")
        if not (x and y and len(finder.unused) == 2 and len(x.flat().shape) > 1):
            raise finder.missing("u")
        finder.unused.clear()
        return {"u": x, "f": y}  # as machine-learning data sets call them
    times = {role: variable for role in ("t", "dt") if (variable := finder.find(role))}
    timed = bool(times) or options.dt is not None
    # Beside a time, "force" drives the motion; without one, it is the operator's value.
    f = finder.find("f", ("f", "lu") if timed else None)
    if f and timed and not finder.is_given("f"):
        warn(
            f"{f.name} is read as L[u], and each time as a sample. Confirm that with "
            f"{naming('f', f.name)}; if it is the forcing, pass {naming('g', f.name)}."
        )
    if f:
        return {"u": u, "f": f, **times}
    if not timed:
        raise finder.missing("f", f" For a trajectory, save its times t or pass {hint('dt')}.")
    if g := finder.find("g"):
        return {"u": u, "g": g, **times}
    others = (variable for name, variable in finder.unused.items() if not plays("v", name))
    alike = [other for other in others if other.shape == u.shape or plays("g", other.name)]
    if alike and not finder.is_given("g"):
        warn(
            f"The trajectory is read without forcing, and {listing(alike)} is not used. "
            f"Pass {naming('g')} if that is the forcing, or {naming('g', '')} if there is none."
        )
    return {"u": u, **times}


def _state_roles(finder: Finder) -> dict[str, Variable]:
    """Find u0 and perhaps v0. A lone array is u0, whatever its name."""
    found = {}
    for role in "uv":
        initial = [name for name in finder.unused if name.casefold() == f"{role}0"]
        if role == "u" and len(finder.variables) == 1:
            initial = list(finder.unused)
        if initial and not finder.is_given(role):
            found[role] = finder.unused.pop(initial[0])
        elif variable := finder.find(role):
            found[role] = variable
    if "u" not in found:
        raise finder.missing("u", " The initial displacement may also be called u0.")
    return found


def _check_field(u: Variable, field: Variable) -> None:
    field.check()
    remedy = "Check the file, or fit a part of the data."
    refuse_above(MAX_STREAMED, field.size, f"values of {field.name}", 8.0 * field.size, remedy)
    if u.parts and field.parts and not pair_up(u, field):
        raise ValueError(
            f"{u.name} ({len(u.parts)} arrays) and {field.name} ({len(field.parts)} arrays) are "
            f"not named alike, so they do not pair up. Add the missing one, or choose with "
            f"{naming('u', u.parts[0])}."
        )
