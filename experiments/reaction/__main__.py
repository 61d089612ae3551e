"""Recover a kernel and a reaction term together from noisy f = L[u] + N(u).

N is a small pointwise network, so no closed form applies. Each penalty is given its best strength,
judged by the true kernel, which compares the norms rather than ways to choose a strength.
"""

import argparse
import json
import math
import statistics
from collections.abc import Callable
from copy import deepcopy
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize
from tqdm import tqdm

import torchnlk as nlk

LENGTH, HORIZON, SAMPLES, NOISE = 12.8, 3.2, 6, 0.1
PENALTIES: dict[str, Callable[[nlk.NonlocalLayer], Tensor]] = {
    "l2": nlk.NonlocalLayer.l2_penalty,
    "L2": nlk.NonlocalLayer.L2_penalty,
    "RKHS": nlk.NonlocalLayer.rkhs_penalty,
}


class Errors(NamedTuple):
    kernel: float  # relative, in L²(ρ)
    reaction: float  # relative, over the values of u in the data


def true_kernel(r: Tensor) -> Tensor:
    return torch.exp(-0.5 * ((r - 1.5) / 0.4) ** 2)


def true_reaction(u: Tensor) -> Tensor:
    return 2 * torch.sin(2 * u)


def observations(dx: float, seed: int) -> tuple[Tensor, Tensor]:
    """Random periodic u and noisy f, both (samples, 1, points). L acts on each mode exactly."""
    torch.manual_seed(seed)
    k = 2 * math.pi / LENGTH * torch.arange(25, dtype=torch.float64)
    amplitudes = 0.6 * torch.randn(SAMPLES, 1, len(k), dtype=torch.complex128) / (1 + k**2)
    r = torch.linspace(0, HORIZON, 4001, dtype=torch.float64)
    symbol = 2 * torch.trapezoid(true_kernel(r) * (torch.cos(k[:, None] * r) - 1), r)
    waves = torch.exp(1j * k[:, None] * dx * torch.arange(round(LENGTH / dx)))
    u = (amplitudes @ waves).real
    f = (amplitudes * symbol @ waves).real + true_reaction(u)
    return u, f + NOISE * f.square().mean().sqrt() * torch.randn_like(f)


class Whitening(nn.Module):
    """Coordinates of the weight in which its Hessian is the identity.

    L-BFGS then converges under every penalty, so that stopping early regularizes none of them.
    """

    def __init__(self, hessian: Tensor) -> None:
        super().__init__()
        unit = torch.where(hessian.diagonal() > 0, hessian.diagonal().rsqrt(), 0)
        values, vectors = torch.linalg.eigh(unit[:, None] * hessian * unit)
        roots = torch.where(values > 1e-13 * values[-1], values.rsqrt(), 0)
        self.matrix = unit[:, None] * vectors * roots

    def forward(self, weight: Tensor) -> Tensor:
        return weight @ self.matrix.T


def hessian(value: Tensor, weight: Tensor) -> Tensor:
    (gradient,) = torch.autograd.grad(value, weight, create_graph=True)
    rows = [torch.autograd.grad(g, weight, retain_graph=True)[0] for g in gradient.flatten()]
    return torch.stack(rows).flatten(1)


class Study:
    """One data set, and the layer calibrated on it that every fit starts from."""

    def __init__(self, dx: float, seed: int, iterations: int) -> None:
        self.dx, self.seed, self.iterations = dx, seed, iterations
        self.u, self.f = observations(dx, seed)
        size = round(HORIZON / dx / 2)  # the basis grows with the mesh, as in the paper
        self.layer = nlk.NonlocalLayer(
            horizon=HORIZON, num_basis=size, boundary="periodic", dtype=torch.float64
        )
        nn.init.zeros_(self.layer.weight)
        self.layer.calibrate(self.u, dx)
        self.curvature = hessian(self.loss(self.layer(self.u, dx)), self.layer.weight)

    def loss(self, residual: Tensor) -> Tensor:
        return residual.square().sum() * self.dx / SAMPLES

    def best(self, name: str, cutoffs: list[float]) -> Errors:
        """Try the strengths that halve directions with these shares of the largest eigenvalue."""
        if name == "none":
            return self.fit(lambda layer: torch.zeros(()), self.curvature)
        penalty = PENALTIES[name]
        stiffness = hessian(penalty(self.layer), self.layer.weight)
        top = torch.linalg.eigvals(torch.linalg.pinv(stiffness) @ self.curvature).abs().max().item()
        power = 2 if name == "RKHS" else 1  # its filter is Λ² / (Λ² + λ), not Λ / (Λ + λ)
        return min(
            self.fit(lambda layer, s=s: s * penalty(layer), self.curvature + s * stiffness)
            for s in (top * cutoff**power for cutoff in cutoffs)
        )

    def fit(self, penalty: Callable[[nlk.NonlocalLayer], Tensor], curvature: Tensor) -> Errors:
        """Train the layer and the network together."""
        torch.manual_seed(self.seed)
        layer = deepcopy(self.layer)
        parametrize.register_parametrization(layer, "weight", Whitening(curvature))
        network = nn.Sequential(nn.Linear(1, 8), nn.Tanh(), nn.Linear(8, 1)).double()
        parameters = [*layer.parameters(), *network.parameters()]
        optimizer = torch.optim.LBFGS(
            parameters, max_iter=self.iterations, history_size=30, line_search_fn="strong_wolfe"
        )

        def closure() -> Tensor:
            optimizer.zero_grad()
            prediction = layer(self.u, self.dx) + network(self.u[..., None])[..., 0]
            objective = self.loss(prediction - self.f) + penalty(layer)
            objective.backward()
            return objective

        optimizer.step(closure)
        return self.errors(layer, network)

    @torch.no_grad()
    def errors(self, layer: nlk.NonlocalLayer, network: nn.Module) -> Errors:
        cells = torch.arange(1, round(HORIZON / self.dx) + 1)
        rho = torch.stack([(self.u.roll(int(n), -1) - self.u).abs().sum() for n in cells])
        r, u = self.dx * cells.double(), self.u.reshape(-1, 1)
        return Errors(
            relative(rho.sqrt() * layer.kernel(r)[0, 0], rho.sqrt() * true_kernel(r)),
            relative(network(u), true_reaction(u)),
        )


def relative(estimate: Tensor, truth: Tensor) -> float:
    return ((estimate - truth).norm() / truth.norm()).item()


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/reaction"))
    parser.add_argument("--quick", action="store_true", help="a tiny run that checks the script")
    args = parser.parse_args(argv)
    spacings, seeds, iterations = [0.2, 0.1, 0.05, 0.025], 5, 150
    cutoffs = [10 ** (-n / 2) for n in range(2, 10)]
    if args.quick:
        spacings, seeds, iterations, cutoffs = [0.2], 1, 40, [1e-2]
    medians: dict[str, list[Errors]] = {name: [] for name in ["none", *PENALTIES]}
    for dx in tqdm(spacings, disable=None):
        studies = [Study(dx, seed, iterations) for seed in range(seeds)]
        for name, row in medians.items():
            errors = [study.best(name, cutoffs) for study in studies]
            row.append(Errors(*map(statistics.median, zip(*errors, strict=True))))
    print("Median relative error of the kernel (of the reaction term)\n")
    print("| Penalty |", " | ".join(f"dx = {dx}" for dx in spacings), "|")
    print("| --- " * (len(spacings) + 1) + "|")
    for name, row in medians.items():
        print(f"| {name} |", " | ".join(f"{e.kernel:.3f} ({e.reaction:.3f})" for e in row), "|")
    args.out.mkdir(parents=True, exist_ok=True)
    (args.out / "errors.json").write_text(
        json.dumps({"dx": spacings, **medians}, indent=1), encoding="utf-8"
    )


if __name__ == "__main__":
    main()
