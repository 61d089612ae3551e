"""Burgers' equation and KdV with noise, against the plain weak form and PySINDy's."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pysindy
import scipy.io

import torchnlk as nlk
from experiments.plain_weak_form import plain_weak_form
from experiments.study import table

LEVELS = (0.0, 0.1, 0.3, 1.0)  # of the deviation of u
DRAWS = 5
DOMAINS = 400  # over which PySINDy integrates
HALF_WIDTHS = (1 / 20, 1 / 10, 1 / 5)  # of those, as shares of the record; its default is first


@dataclass(frozen=True)
class Equation:
    """u_t = a ∂ⁿu + b u u_x. The n-th derivative is the n-th moment of a kernel of `term`."""

    name: str
    term: str
    derivative: int
    coefficients: tuple[float, float]
    cells: int  # our horizon

    def load(self, folder: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """x, t and u (times, points)."""
        data = scipy.io.loadmat(folder / f"{self.name.lower()}.mat")
        return data["x"].ravel(), data["t"].ravel(), data["usol"].real.T


BURGERS = Equation("Burgers", "difference", 2, (0.1, -1.0), 6)
KDV = Equation("KdV", "drift", 3, (-1.0, -6.0), 4)


def with_noise(u: np.ndarray, level: float, seed: int) -> np.ndarray:
    return u + level * u.std() * np.random.default_rng(seed).standard_normal(u.shape)


def fit(equation: Equation, x: np.ndarray, t: np.ndarray, u: np.ndarray) -> nlk.KernelFit:
    dx = float(np.diff(x).mean())
    model = {"terms": equation.term, "local": "u*u_x", "boundary": "periodic"}
    return nlk.fit_trajectories(u, t=t, dx=dx, horizon=equation.cells * dx, **model)


def coefficients(
    equation: Equation, dx: float, kernel: np.ndarray, local: dict[str, float]
) -> list[float]:
    """Taylor's series of u(x + r) ± u(x − r) gives the derivative's coefficient."""
    r, n = dx * np.arange(1, equation.cells + 1), equation.derivative
    return [float(2 * dx * kernel @ r**n / math.factorial(n)), local["u*u_x"]]


def weak_library(equation: Equation, x: np.ndarray, t: np.ndarray, share: float) -> object:
    np.random.seed(0)  # noqa: NPY002 (PySINDy places its domains with the global generator)
    return pysindy.WeakPDELibrary(
        pysindy.PolynomialLibrary(1, include_bias=False),
        derivative_order=equation.derivative,
        spatiotemporal_grid=np.stack(np.meshgrid(x, t, indexing="ij"), -1),
        K=DOMAINS,
        H_xt=share * np.array([np.ptp(x), np.ptp(t)]),
    )


def weak_form(equation: Equation, library: object, u: np.ndarray) -> np.ndarray:
    """Least squares on the two true terms alone, which spares PySINDy the search for them."""
    field = pysindy.AxesArray(u.T[..., None], {"ax_spatial": [0], "ax_time": 1, "ax_coord": 2})
    columns = np.asarray(library.fit_transform([field])[0])
    names = library.get_feature_names(["u"])
    true = [names.index("u_" + "1" * equation.derivative), names.index("uu_1")]
    change = np.asarray(library.convert_u_dot_integral(field)).ravel()
    return np.linalg.lstsq(columns[:, true], change)[0]


def rows(equation: Equation, folder: Path, quick: bool) -> Iterator[list]:
    x, t, u = equation.load(folder)
    libraries = [
        weak_library(equation, x, t, share) for share in HALF_WIDTHS[: 1 if quick else None]
    ]
    dt, dx = np.diff(t).mean(), np.diff(x).mean()
    plain = {"odd": equation.term == "drift", "local": ["u*u_x"]}
    for level in LEVELS[1:2] if quick else LEVELS:
        draws = [with_noise(u, level, seed) for seed in range(DRAWS if level and not quick else 1)]
        fits = [fit(equation, x, t, noisy) for noisy in draws]
        models = [(own.kernel(own.radii).numpy(), own.local) for own in fits]
        models += [plain_weak_form(noisy, dt, dx, equation.cells, **plain) for noisy in draws]
        both = [coefficients(equation, dx, *model) for model in models]
        found = [both[: len(draws)], both[len(draws) :]]
        found += [[weak_form(equation, library, noisy) for noisy in draws] for library in libraries]
        errors = np.abs(np.divide(found, equation.coefficients) - 1).max(2)
        ours, baseline, *theirs = np.median(errors, 1)
        cells = [
            f"{error:.2%}" for error in (ours, errors[0].max(), baseline, theirs[0], min(theirs))
        ]
        warned = f"{sum(bool(own.warnings) for own in fits)} of {len(fits)}"
        yield [equation.name, f"{level:.0%}", *cells, warned]


def tables(folder: Path | None, quick: bool) -> list[str]:
    if folder is None:
        return []
    header = [
        "equation",
        "noise",
        "torchnlk",
        "its worst draw",
        "plain",
        "PySINDy",
        "at its best width",
    ]
    both = [row for equation in (BURGERS, KDV) for row in rows(equation, folder, quick)]
    return [table("Burgers and KdV", [*header, "our fits that warn"], both)]
