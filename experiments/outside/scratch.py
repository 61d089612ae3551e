"""Measured scratch assays, against diffusion with logistic growth (Fisher-KPP)."""

from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import torchnlk as nlk
from experiments.study import relative_error, table
from torchnlk.diagnostics.verdict.wording import with_band
from torchnlk.fitting.summary import summarize

DX, HORIZON = 50.0, 200.0  # µm
REPLICATES = 3  # behind each mean density
UNIT = 1e-3  # cells per µm²


def load(path: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The times in hours, and the mean density and its standard error: (times, points)."""
    rows = np.genfromtxt(path, delimiter=",", names=True, encoding="utf-8-sig")
    t = np.unique(rows["Time"])
    mean, spread = (rows[name].reshape(len(t), -1) / UNIT for name in ("AvgDens", "DensSD"))
    return t, mean, spread / np.sqrt(REPLICATES)


def fit(t: np.ndarray, u: np.ndarray, order: int | None = 1) -> nlk.KernelFit:
    model = {"horizon": HORIZON, "boundary": "free", "local": "u,u^2", "order": order}
    return nlk.fit_trajectories(u, t=t, dx=DX, **model)


def fisher(parameters: np.ndarray, start: np.ndarray, t: np.ndarray) -> np.ndarray:
    """u_t = D u_xx + r u (1 − u / K), with no flux through the ends."""
    diffusivity, growth, capacity = parameters

    def rate(_: float, u: np.ndarray) -> np.ndarray:
        curvature = np.diff(np.pad(u, 1, "edge"), 2) / DX**2
        return diffusivity * curvature + growth * u * (1 - u / capacity)

    return solve_ivp(rate, t[[0, -1]], start, t_eval=t, rtol=1e-7, atol=1e-9).y.T


def fit_fisher(t: np.ndarray, u: np.ndarray) -> np.ndarray:
    """The usual calibration: least squares on the solution that starts from the first frame."""

    def misfit(logarithms: np.ndarray) -> np.ndarray:
        return (fisher(np.exp(logarithms), u[0], t) - u).ravel()

    start = np.log([DX**2 / np.ptp(t), 1 / np.ptp(t), 2 * u.max()])
    return np.exp(least_squares(misfit, start, bounds=(start - 6, start + 6), diff_step=1e-4).x)


def forecasts(t: np.ndarray, u: np.ndarray, error: np.ndarray) -> list[float]:
    """Errors at the last frame, which neither model sees, from the frame before and the first."""
    ours, theirs = fit(t[:-1], u[:-1]), fit_fisher(t[:-1], u[:-1])
    last = []
    for start in (-2, 0):
        span = t[[start, -1]]
        last += [ours.forecast(u[start], span)[-1].numpy(), fisher(theirs, u[start], span)[-1]]
    return [relative_error(frame, u[-1]) for frame in (*last, u[-2], u[-1] + error[-1])]


def determined(t: np.ndarray, u: np.ndarray) -> list:
    summary, theirs = summarize(fit(t, u)), fit_fisher(t, u)
    growth, crowding = summary["local"]["u"], summary["local"]["u^2"]
    return [
        f"{with_band(summary['diffusivity'], summary['diffusivity_band'])} ({theirs[0]:.0f})",
        f"{with_band(growth, summary['local_band'].get('u'))} ({theirs[1]:.3f})",
        f"{-growth / crowding:.2f} ({theirs[2]:.2f})",
        summary["verdict"]["headline"],
        fit(t, u, order=None).order,
    ]


def tables(folder: Path | None, quick: bool) -> list[str]:
    if folder is None:
        return []
    paths = sorted((folder / "scratch").glob("CellDensity_*.csv"))[: 1 if quick else None]
    assays = {path.stem.removeprefix("CellDensity_"): load(path) for path in paths}
    errors = {name: forecasts(*assay) for name, assay in assays.items()}
    errors["mean"] = np.mean(list(errors.values()), 0).tolist()
    models = [f"{model}, {hours} h" for hours in (12, 48) for model in ("torchnlk", "Fisher-KPP")]
    return [
        table(
            "Scratch assays: what five frames determine (Fisher-KPP in brackets)",
            ["assay", "D, µm²/h", "growth, 1/h", "capacity", "verdict", "order, if not given"],
            [[name, *determined(t, u)] for name, (t, u, _) in assays.items()],
        ),
        table(
            "Scratch assays: forecast of the last frame",
            ["assay", *models, "the frame before", "noise"],
            [[name, *(f"{error:.1%}" for error in own)] for name, own in errors.items()],
        ),
    ]
