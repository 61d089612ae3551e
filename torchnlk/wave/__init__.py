"""Waves in a nonlocal medium, u_tt = L[u] + g: time stepping, dispersion and training pairs."""

from torchnlk.wave.trajectories import period_average, trajectory_pairs

__all__ = ["period_average", "trajectory_pairs"]
