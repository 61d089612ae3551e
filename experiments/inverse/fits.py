"""Our fits of those problems, as a user would write them, and their scores."""

import time
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

import torchnlk as nlk
from experiments.inverse import problems
from experiments.inverse.problems import DX, HORIZON, RADII, WEIGHTS
from experiments.study import Record, coverage, relative_error


class Competition(nn.Module):
    """u_t = u (growth − K ∗ u) by Runge–Kutta steps, from starts that are unknown too."""

    def __init__(self, first_frame: np.ndarray) -> None:
        super().__init__()
        self.layer = nlk.NonlocalLayer(horizon=HORIZON, terms="convolution", boundary="periodic")
        self.growth = nn.Parameter(torch.tensor(0.5))
        self.start = nn.Parameter(torch.tensor(first_frame))
        self.double()

    def forward(self, t: Tensor) -> Tensor:
        crowding, frames = self.layer.bind(self.start.shape[1:], DX), [self.start[:, None]]

        def rate(u: Tensor) -> Tensor:
            return u * (self.growth - crowding(u))

        for step in (t.diff() / 2).tolist():
            u = frames[-1]
            for _ in range(2):
                a = rate(u)
                b = rate(u + step / 2 * a)
                c = rate(u + step / 2 * b)
                u = u + step / 6 * (a + 2 * b + 2 * c + rate(u + step * c))
            frames.append(u)
        return torch.stack(frames)[:, :, 0]


def scores(fit: Any, kernel: problems.Function, since: float) -> Record:
    return {
        "seconds": time.process_time() - since,
        "error": relative_error(fit.kernel(RADII), kernel(RADII), WEIGHTS),
        "covered": coverage(fit, RADII, kernel(RADII), WEIGHTS),
        "warned": bool(fit.warnings),
    }


def fit_sensors(data: problems.Sensors) -> Record:
    since = time.process_time()
    fit = nlk.fit_solutions(data.u, data.f, dx=DX, horizon=HORIZON)
    return scores(fit, data.kernel, since) | {
        "other": relative_error(fit.solve(data.new_f), data.new_u)
    }


def fit_competition(data: problems.Competition) -> Record:
    since, model = time.process_time(), Competition(data.u[0])
    fit = nlk.fit_model(model, (torch.from_numpy(data.t),), data.u)
    miss = abs(model.growth.item() - data.growth)
    inside = miss < 1.96 * fit.parameter_std("growth").item()
    return scores(fit, data.kernel, since) | {"other": miss / data.growth, "inside": inside}


def own(problem: str, shape: str, seed: int) -> Record:
    torch.manual_seed(seed)
    if problem == "sensors":
        return fit_sensors(problems.sensors(shape, seed))
    return fit_competition(problems.competition(shape, seed))


def shared(problem: str, path: str) -> Record:
    """The same for a file of those sizes, whose kernel is known."""
    torch.manual_seed(0)
    data = np.load(path)

    def kernel(r: np.ndarray) -> np.ndarray:
        return 4 * np.exp(-((r / 0.45) ** 2)) / (1 if problem == "sensors" else 3)

    if problem == "sensors":
        return fit_sensors(
            problems.Sensors(kernel, *(data[k] for k in ("u", "f", "new_u", "new_f")))
        )
    return fit_competition(problems.Competition(kernel, 1.0, data["t"], data["u"]))
