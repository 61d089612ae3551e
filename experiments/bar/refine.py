"""Refining a kernel so that its trajectories, not its accelerations, match the data.

The layered bar has higher bands that no radial kernel follows. They weigh on an acceleration by
their ω², and so they bias the regression far more than they bias a fit to displacements.
"""

import torch
from torch import Tensor, nn
from torch.func import functional_call, jacfwd

import torchnlk as nlk
from torchnlk.datasets.bar_loads import BarWaves
from torchnlk.solver.stability import Family, constrain

EVERY = 5  # frames between those that are compared
RIDGE = 1e-10  # keeps the Gauss-Newton matrix positive definite


class ForcedMedium(nn.Module):
    """u_tt = L[u] + g + M[g] from rest, where M gives the share of g that drives the first band."""

    def __init__(self, start: nlk.NonlocalLayer, dx: float, dt: float) -> None:
        super().__init__()
        self.dx, self.dt = dx, dt
        config = start.config() | {"boundary": "zeros", "dtype": torch.float64}
        self.medium, self.share = nlk.NonlocalLayer(**config), nlk.NonlocalLayer(**config)
        self.medium.set_kernel(start.kernel)
        self.share.set_kernel(torch.zeros_like)

    def forward(self, g: Tensor) -> Tensor:
        """Map the force (times, points) to the displacement at every fifth time."""
        force = g + self.share(g[:, None], self.dx)[:, 0]
        return nlk.wave.simulate(
            self.medium,
            torch.zeros_like(g[0]),
            dx=self.dx,
            dt=self.dt,
            steps=len(g) - 1,
            force=force,
            save_every=EVERY,
            allow_unstable=True,  # every iterate is stable by construction
        ).u


@torch.no_grad()
def refine(
    start: nlk.NonlocalLayer, waves: BarWaves, period: float, *, share: bool, iterations: int
) -> nlk.NonlocalLayer:
    """Take Gauss-Newton steps under ω² ≥ 0 on the averaged runs; `share` also learns M."""
    u, g = (nlk.wave.period_average(a, period, dx=waves.dx) for a in (waves.u[::EVERY], waves.g))
    model = ForcedMedium(start, waves.dx, waves.dt)
    names = ["medium.weight", "share.weight"][: 1 + share]
    size = start.num_basis

    def misfit(weights: Tensor, run: int) -> Tensor:
        parameters = dict(zip(names, weights.view(-1, 1, 1, size), strict=True))
        return (functional_call(model, parameters, g[:, run]) - u[:, run]).flatten()

    weights = torch.cat([model.get_parameter(name).flatten() for name in names])
    family = unit_kernels(model.medium, waves.dx, len(weights))
    for _ in range(iterations):
        normal, gradient = 0, 0
        for run in range(u.shape[1]):
            jacobian = jacfwd(misfit)(weights, run)
            normal += jacobian.T @ jacobian
            gradient += misfit(weights, run) @ jacobian
        values, vectors = torch.linalg.eigh(normal)
        factor = vectors * (values + RIDGE * values[-1]).rsqrt()
        newton = weights - factor @ factor.T @ gradient
        weights = constrain(family, newton, factor, stable=True)
    model.medium.weight.copy_(weights[:size])
    return model.medium


def unit_kernels(layer: nlk.NonlocalLayer, dx: float, count: int) -> Family:
    """The kernel of each weight; those past the layer's own have none."""
    probe = nlk.NonlocalLayer(**layer.config() | {"out_channels": count}, dtype=torch.float64)
    probe.weight.copy_(torch.eye(count, layer.num_basis)[:, None])
    return Family(layer.operator(dx), probe.coefficients()[:, None])
