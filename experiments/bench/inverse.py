"""Fits through a solve and through a time stepper, against L-BFGS with the best λ of a sweep."""

from experiments.inverse import fits, peer, problems
from experiments.study import table


def tables(quick: bool) -> list[str]:
    rows = []
    for problem in ["sensors"] if quick else problems.PROBLEMS:
        for shape in ("bell", "ring", "cone")[: 1 if quick else None]:
            swept = peer.swept(problem, shape, 0, iterations=2 if quick else 200)
            ours = fits.own(problem, shape, 0)
            rows.append(
                [problem, shape, *(r[k] for r in (ours, swept) for k in ("seconds", "error"))]
            )
    header = ["problem", "kernel", "ours, CPU s", "error", "L-BFGS sweep, CPU s", "least error"]
    return [table("Fits through a model", header, rows)]
