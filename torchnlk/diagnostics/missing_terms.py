"""Local terms that the frames call for.

A power of filtered frames is not the filtered power, so the checks of a fit cannot find these.
"""

from torchnlk.assembly.sums import Model
from torchnlk.diagnostics.record import Finding
from torchnlk.kernel.local import VELOCITY, terms_on
from torchnlk.trajectories.trial import ORDINAL, Forms, Trial
from torchnlk.trajectories.weak_form import WeakForm

_NEEDED = 0.02  # of the gain from all terms, that is lost without those that are worth naming
_UNKNOWNS = 1024  # past which the search would take longer than the fit


def missing_terms(forms: Forms, fitted: WeakForm, model: Model) -> Finding | None:
    """The fewest terms that make an equation of either order far better than the `fitted` one."""
    absent = [name for name in terms_on(fitted.frames.geometry) if name not in model.local]
    own = Trial.of(fitted, model)
    if not own.statistics.folds or own.statistics.equations.right.numel() > _UNKNOWNS:
        return None
    # u_t = L[u] + ... may hold at second order too, so the first goes first.
    for other in (2,) if VELOCITY in model.local else (1, 2):
        trial = Trial.of(forms(other, (*model.local, *absent)), model)
        if not trial.beats(own):
            continue
        enough = max(trial.unexplained, 0) + _NEEDED * (own.unexplained - trial.unexplained)
        while spare := [trial.without(name) for name in absent if name in trial.local]:
            simpler = min(spare, key=lambda trial: trial.unexplained)
            if simpler.unexplained > enough:
                break
            trial = simpler
        if trial.local == model.local:  # the order alone is at fault, which has its own warning
            return None
        terms = ",".join(trial.local)
        remedy = f"Pass local=\"{terms}\" (--local '{terms}')"
        if other != own.order:
            remedy += f" and order={other}"
        name = f"one of {ORDINAL[other]} order that has it"
        return Finding("local", f"A local term is missing. {own.against(trial, name, remedy)}")
    return None
