"""Homogenize the layered bar: as in the paper, at best on its data, and at best on longer runs.

    python -m experiments.bar [--out results/bar] [--quick]

Type 4 and the exact dispersion only score the models. No fit sees them.
The last model is that of `torchnlk demo wave`. The one saved as bar.pt is checkpoints/bar.pt.
"""

import json
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import torch
from tqdm import tqdm

import torchnlk as nlk
from experiments import study
from experiments.bar import figures as bar_figures
from experiments.bar.scores import BAR, DT, Model, Score, table
from torchnlk._atomic import atomic_path
from torchnlk.datasets.bar_loads import BarWaves
from torchnlk.datasets.bar_packets import HORIZON, PacketTest, homogenize, training_runs
from torchnlk.report.demos import packets
from torchnlk.report.style import png

COARSE, FINE = 0.05, 0.025
SETTINGS = {"coarse 1": (COARSE, (1, 2)), "coarse 2": (COARSE, (1, 3)), "fine": (FINE, (1, 2))}
# Waves fill only the first tenth of the Brillouin zone. More splines follow them a little better,
# and leave the kernel wild at the wavenumbers that no data explores.
SMOOTH = {"num_basis": 8, "degree": 2, "regularizer": "rkhs", "selector": "evidence"}


@cache
def short_runs(kind: int, dx: float, quick: bool) -> BarWaves:
    """The paper's training data, to T = 2; with `quick`, a few runs of it."""
    waves = nlk.datasets.bar_waves(kind, dx=dx, dt=DT)
    runs = np.s_[:, 1::14] if quick else np.s_[:]
    return replace(waves, u=waves.u[runs], g=None if waves.g is None else waves.g[runs])


def gather(runs: list[BarWaves], quadrature: str, average: float | None) -> nlk.KernelAccumulator:
    dx = runs[0].dx
    statistics = nlk.KernelAccumulator(dx=dx, horizon=HORIZON, quadrature=quadrature, noise_u=0)
    for waves in runs:
        for u, f in nlk.wave.trajectory_pairs(waves.u, waves.g, dt=DT, dx=dx, average=average):
            statistics.update(u, f)
    return statistics


def as_in_the_paper(quick: bool) -> Iterator[Model]:
    """Point values, Riemann sums, the L-curve, and the basis size of least loss."""
    for setting in list(SETTINGS)[: 1 if quick else None]:
        dx, kinds = SETTINGS[setting]
        statistics = gather([short_runs(kind, dx, quick) for kind in kinds], "riemann", None)
        sizes = (round(HORIZON / dx) * np.linspace(0.2, 1, 2 if quick else 9)).astype(int)
        for norm in ("l2", "L2", "rkhs"):
            fits = [statistics.fit(num_basis=n, regularizer=norm, selector="lcurve") for n in sizes]
            yield Model(f"{setting}, {norm}", min(fits, key=lambda fit: fit.loss).layer(), dx)


def on_the_papers_data(quick: bool) -> Iterator[Model]:
    """One remedy after another, on Types 1 to 3 up to T = 2."""
    runs = [short_runs(kind, COARSE, quick) for kind in (1, 2, 3)]
    raw, averaged = (gather(runs, "interpolated", period) for period in (None, BAR.period))
    yield Model("pairs of point values", raw.fit(**SMOOTH, stable=True).layer(), COARSE)
    yield Model("pairs, averaged", averaged.fit(**SMOOTH, stable=True).layer(), COARSE)
    yield Model("weak form, Type 1", homogenize(runs[0], **SMOOTH).layer(), COARSE)
    # The sources lie about the middle, and a rollout's time grows with every point.
    near = np.s_[::4, :1, 900:1101] if quick else np.s_[:, ::3, 700:1301]
    middle = replace(runs[0], u=runs[0].u[near], g=runs[0].g[near], dt=DT * (near[0].step or 1))
    yield Model("rollout, Type 1", homogenize(middle, **SMOOTH, method="rollout").layer(), COARSE)


def on_longer_runs(quick: bool, checkpoint: Path) -> Iterator[Model]:
    """Type 3 up to T = 20, as pairs of bare differences and through `fit_trajectories`."""

    def from_pairs(waves: BarWaves) -> nlk.KernelFit:
        return gather([waves], "interpolated", BAR.period).fit(**SMOOTH, stable=True)

    runs = training_runs(COARSE, 8 if quick else 20)
    again = from_pairs(replace(runs, u=nlk.wave.period_average(runs.u, BAR.period, dx=COARSE)))
    again.save(checkpoint)
    best = homogenize(runs).layer()
    if not quick:
        noise = 0.01 * runs.u.std() * np.random.default_rng(0).standard_normal(runs.u.shape)
        noisy = replace(runs, u=runs.u + noise)
        yield Model("pairs, 8 splines", from_pairs(runs).layer(), COARSE)
        yield Model("pairs, averaged twice more (bar.pt)", again.layer(), COARSE)
        yield Model("pairs, 1% noise", from_pairs(noisy).layer(), COARSE)
        yield Model("fit_trajectories, 8 splines", homogenize(runs, **SMOOTH).layer(), COARSE)
        yield Model("fit_trajectories, 1% noise", homogenize(noisy).layer(), COARSE)
        yield Model("fit_trajectories, run fine", best, FINE)
    yield Model("fit_trajectories", best, COARSE)


@torch.no_grad()
def run(out: Path, quick: bool) -> dict[str, list[Score]]:
    """Fit and score every model, and write the figures and scores.json."""
    test = cache(lambda dx: PacketTest(dx, 25, 30) if quick else PacketTest(dx))
    parts = {
        "As in the paper": as_in_the_paper(quick),
        "The paper's data": on_the_papers_data(quick),
        "Runs to T = 20": on_longer_runs(quick, out / "bar.pt"),
    }
    models, scores = {}, {}
    for title, part in parts.items():
        models[title] = list(tqdm(part, f"{title}: fits", leave=False, disable=None))
        scoring = tqdm(models[title], f"{title}: Type 4", leave=False, disable=None)
        scores[title] = [model.score(test(model.dx)) for model in scoring]

    paper, (*_, short), (*_, best) = models.values()
    prediction = test(best.dx).predict(best.layer, averaged=True)
    figures = {
        "bar_paper": bar_figures.paper(paper),
        "bar_best": bar_figures.best({"T = 2, rollout": short, "T = 20, fit_trajectories": best}),
        "bar_packets": packets(prediction, "Type 4, averaged displacement: the model and the bar"),
    }
    for name, figure in figures.items():
        with atomic_path(out / f"{name}.png") as path:
            path.write_bytes(png(figure, dpi=90))
    with atomic_path(out / "scores.json") as path:
        path.write_text(json.dumps(scores, indent=1), encoding="utf-8")
    return scores


def main(argv: list[str] | None = None) -> None:
    options = study.arguments("bar", __doc__, argv)
    with warnings.catch_warnings():
        # No kernel is exact for this bar, and the tables show how far off each is.
        warnings.simplefilter("ignore", nlk.KernelWarning)
        scores = run(options.out, options.quick)
    for title, rows in scores.items():
        print(table(title, rows))


if __name__ == "__main__":
    main()
