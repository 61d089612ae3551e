"""First or second order in time, by how much of the change in u each equation explains."""

from dataclasses import replace
from functools import cache

from torchnlk.assembly.sums import Model
from torchnlk.kernel.local import VELOCITY
from torchnlk.kernel.terms import resolve
from torchnlk.trajectories.trial import FAR_BETTER, ORDINAL, Forms, Trial

# Shares of the signal that an equation leaves.
_DAMPED = 1e-4  # above which damping is tried, since little of it goes a long way
_EXACT = 1e-6  # the same for noise that was missed, which shows even less
_UNDECIDED = 0.3  # above which it says little about the order
_HOPELESS = 0.6  # the first order leaves more than this of waves, whatever the kernel


def choose_order(forms: Forms, model: Model, given: int | None) -> tuple[int, list[str]]:
    """The order, and doubts that name a far better equation in time."""

    @cache
    def trial(order: int, local: tuple[str, ...] = model.local, drift: bool = False) -> Trial:
        local = tuple(name for name in local if order == 2 or name != VELOCITY)
        terms = model.terms + resolve("drift") if drift else model.terms
        return Trial.of(forms(order, local), replace(model, terms=terms))

    def second() -> bool:
        # u_t = L[u] implies u_tt = L[L[u]], so a fit at second order does not rule out the first.
        if trial(1).suffices() and trial(1).margin < 0.5:
            # A wave that starts from rest looks like a decay, over a short time.
            doubtful = not trial(1).suffices(_EXACT) and trial(2).restoring
            return doubtful and trial(2).beats(trial(1), FAR_BETTER**3)
        if not trial(2).restoring:
            return trial(2).beats(trial(1)) and trial(2).suffices()
        # With its free velocity the second order has fewer equations, so a small gain is none.
        hopeless = trial(1).unexplained > max(_HOPELESS, trial(2).unexplained)
        return hopeless or trial(2).beats(trial(1))

    order = given or (2 if VELOCITY in model.local or second() else 1)
    own, other = trial(order), 3 - order
    if given == 2 and not own.restoring and VELOCITY not in model.local and trial(1).suffices():
        return order, [
            "u does not oscillate, and an equation of first order in time explains it. At second "
            "order the kernel is another one, with growing modes. Pass order=1, or leave it out."
        ]
    if given and not own.suffices() and trial(other).beats(own):
        model_name = f"one of {ORDINAL[other]} order"
        return order, [own.against(trial(other), model_name, f"Pass order={other}")]
    if order == 2 and not own.suffices(_DAMPED):
        if VELOCITY not in model.local and (damped := trial(2, (*model.local, VELOCITY))).beats(
            own
        ):
            return order, [own.against(damped, "one with damping", 'Add "u_t" to local')]
        plain = all(term.name != "drift" for term in model.terms)
        if plain and not own.suffices() and (carried := trial(1, drift=True)).beats(own):
            remedy = 'Add "drift" to terms, with order=1'
            return order, [own.against(carried, "one of first order with a drift", remedy)]
    if forms(order, model.local).frames.rising and not own.suffices(_EXACT):
        return order, [
            "The noise seems to be correlated from frame to frame, so too little of it was found, "
            "and the kernel may be far off. Pass frames that were not smoothed or interpolated in "
            "time, or only every few of them."
        ]
    if given or VELOCITY in model.local or own.suffices():
        return order, []
    alike = trial(2).restoring and trial(other).unexplained < own.unexplained
    if alike or not own.suffices(_UNDECIDED):
        return order, [
            f"The frames do not settle the order in time, and the {ORDINAL[order]} was taken. "
            'Pass order if you know it. A drift or a local term, such as "u_t", may be missing.'
        ]
    return order, []
