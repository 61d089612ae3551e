"""The plain way: L-BFGS on the penalized loss, with the λ of a sweep that is nearest the truth."""

import copy
import time
import warnings

import numpy as np
import torch
from torch import Tensor, nn

import torchnlk as nlk
from experiments.inverse import fits, problems
from experiments.inverse.problems import DX, HORIZON, RADII, WEIGHTS
from experiments.study import Record, relative_error

# Half decades around the best λ, which a wider sweep found beforehand.
STRENGTHS = {"sensors": np.geomspace(1e-3, 1, 7), "competition": np.geomspace(1e-5, 1e-2, 7)}


class Solved(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.layer = nlk.NonlocalLayer(horizon=HORIZON, dtype=torch.float64)

    def forward(self, f: Tensor) -> Tensor:
        return self.layer.solve(f[:, None], DX)[:, 0]


def swept(problem: str, shape: str, seed: int, iterations: int = 200) -> Record:
    """The seconds of the whole sweep, and its least error."""
    torch.manual_seed(seed)
    data = problems.PROBLEMS[problem](shape, seed)
    start = Solved() if problem == "sensors" else fits.Competition(data.u[0])
    given, observed = map(torch.from_numpy, (data.f if problem == "sensors" else data.t, data.u))
    since, seen, errors = time.process_time(), observed.isfinite(), []
    nlk.calibrate(start, given)
    for strength in STRENGTHS[problem]:
        model = copy.deepcopy(start)
        optimizer = torch.optim.LBFGS(
            model.parameters(), 1, iterations, tolerance_change=1e-12, line_search_fn="strong_wolfe"
        )

        def loss(model: nn.Module = model, strength: float = strength) -> Tensor:
            model.zero_grad()
            misfit = (model(given) - observed)[seen].square().sum() * DX / len(observed)
            total = misfit + strength * nlk.rkhs_penalty(model)
            total.backward()
            return total

        with warnings.catch_warnings(action="ignore", category=nlk.KernelWarning):
            try:
                optimizer.step(loss)
            except (ValueError, IndexError):  # the line search met a singular operator, or NaN
                continue
        found = model.layer.kernel(RADII)[0, 0].detach()
        with np.errstate(over="ignore"):  # it may have diverged
            errors.append(relative_error(found, data.kernel(RADII), WEIGHTS))
    return {"seconds": time.process_time() - since, "error": float(np.nanmin([np.inf, *errors]))}
