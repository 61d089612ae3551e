"""Plates in 2-D: a large one seen at a fifth of its points, and finite-element ones."""

import time

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor, nn

import torchnlk as nlk
from experiments.study import Record, relative_error

_REACH = 2.01  # cells, for the finite-element plates
_COLLAR = 4  # cells: a "state" solid reaches two horizons


def measured(u: np.ndarray, share: float, noise: float = 0.01) -> np.ndarray:
    """All components at a share of the points, the same in each sample."""
    rng = np.random.default_rng(0)
    noisy = u + noise * u.std() * rng.standard_normal(u.shape)
    return np.where(rng.random(u.shape[2:]) < share, noisy, np.nan)


def large(points: int) -> Record:
    """Six loads on a clamped plate of bonds, from our own solve, and two more to predict."""
    setting = {"horizon": 4.01, "ndim": 2, "terms": "bond"}
    true = nlk.NonlocalLayer(2, 2, **setting).double().requires_grad_(False)
    true.set_kernel(lambda r: torch.exp(-((r / 2.5) ** 2)))
    white = np.random.default_rng(1).standard_normal((8, 2, points, points))
    f = ndimage.gaussian_filter(white, 0.7, axes=(2, 3))
    u, since = true.solve(torch.from_numpy(f), 1.0).numpy(), time.process_time()
    fit = nlk.fit_solutions(measured(u[:6], 0.2), f[:6], dx=1.0, **setting)
    return {
        "seconds": time.process_time() - since,
        "error": relative_error(
            fit.kernel(fit.radii), true.kernel(fit.radii)[0, 0].numpy(), fit.rho
        ),
        "other": relative_error(fit.solve(f[6:]), u[6:]),
    }


def isotropic(path: str) -> Record:
    """The finite-element plate, with its true u in the collar."""
    data, since = np.load(path), time.process_time()
    u, f, dx = data["u"], data["f"], float(data["dx"])
    setting = {"dx": dx, "horizon": _REACH * dx, "ndim": 2, "terms": "state", "boundary": "valid"}
    fit = nlk.fit_solutions(measured(u[:8], 0.2), f[:8], values=u[:8], **setting)
    return {
        "seconds": time.process_time() - since,
        "moduli": fit.moduli[[0, 2, 0], [0, 2, 1]].tolist(),
        "other": relative_error(fit.solve(f[8:], values=u[8:]), u[8:]),
        "warnings": fit.warnings,
    }


class Plate(nn.Module):
    def __init__(self, dx: float, shape: tuple[int, ...]) -> None:
        super().__init__()
        self.dx, setting = dx, {"ndim": 2, "terms": "state", "boundary": "valid"}
        self.layer = nlk.NonlocalLayer(2, 2, horizon=_REACH * dx, num_basis=4, **setting)
        self.logarithm = nn.Parameter(torch.zeros(shape))

    def material(self) -> Tensor:
        return (self.logarithm - self.logarithm.mean()).exp()

    def forward(self, f: Tensor, collar: Tensor) -> Tensor:
        return self.layer.solve(f, self.dx, values=collar, material=self.material())


def inclusion(path: str) -> Record:
    """The plate with a stiff disc, whose material is not given. u has 1% noise."""
    torch.manual_seed(0)
    data, since = np.load(path), time.process_time()
    u, f, true = torch.from_numpy(data["u"]), torch.from_numpy(data["f"]), data["material"]
    model, inner = (
        Plate(float(data["dx"]), true.shape).double(),
        np.s_[..., _COLLAR:-_COLLAR, _COLLAR:-_COLLAR],
    )
    observed = np.full(u[:8].shape, np.nan)
    observed[inner] = measured(data["u"][:8], 1.0)[inner]
    fit = nlk.fit_model(model, (f[:8], u[:8]), observed)
    seconds, found = time.process_time() - since, model.material().detach().numpy()[inner]
    found, disc = found / np.median(found[true[inner] == 1]), true[inner] == true.max()
    return {
        "seconds": seconds,
        "steps": fit.steps,
        "contrast": float(np.median(found[disc])),
        "other": relative_error(model(f[8:], u[8:]).detach(), data["u"][8:]),
        "materials": [true[inner].tolist(), found.tolist()],
        "warnings": fit.warnings,
    }
