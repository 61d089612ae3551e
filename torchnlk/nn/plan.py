"""Where whole modules that release 0.2.0 pickled look for these classes."""

from torchnlk.operator.plan import Integral, Plan, Slots

__all__ = ["Integral", "Plan", "Slots"]
