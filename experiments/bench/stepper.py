"""The cost of a time step, against a bare application of a precomputed symbol."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

import torchnlk as nlk
from experiments.bench.timing import best_times
from experiments.study import table
from torchnlk.datasets.bar_packets import PacketTest
from torchnlk.wave.equation import Equation

CHECKPOINT = Path(__file__).parents[2] / "checkpoints" / "bar.pt"
# batch, grid, horizon in cells, boundary
CASES = [
    (1, (1024,), 32, "periodic"),
    (3, (10_665,), 66, "zeros"),
    (3, (10_665,), 66, "valid"),
    (1, (256, 256), 8, "periodic"),
    (1, (48, 48, 48), 4, "periodic"),
]


def bare_symbol(layer: nlk.NonlocalLayer, grid: tuple[int, ...]) -> Callable[[Tensor], Tensor]:
    """rfftn, one product and irfftn, with the symbol taken from the response to a spike."""
    margins = layer.reach(1.0) if layer.boundary == "zeros" else (0,) * len(grid)
    sizes = [next_fast_len(n + m, real=True) for n, m in zip(grid, margins, strict=True)]
    axes = list(range(-len(grid), 0))
    periodic = nlk.NonlocalLayer(**layer.config() | {"boundary": "periodic"}, dtype=torch.float64)
    periodic.load_state_dict(layer.state_dict())
    spike = torch.zeros(1, 1, *sizes, dtype=torch.float64)
    spike.view(-1)[0] = 1
    symbol = torch.fft.rfftn(periodic(spike, 1.0), dim=axes).real.to(torch.complex128)
    return lambda u: torch.fft.irfftn(symbol * torch.fft.rfftn(u, sizes, axes), sizes, axes)


def step_cost(batch: int, grid: tuple[int, ...], cells: int, boundary: str, quick: bool) -> list:
    """Time whole runs, their set-up and stability check included."""
    layer = nlk.NonlocalLayer(horizon=cells, ndim=len(grid), boundary=boundary).double()
    layer.set_kernel(lambda r: (1 - r / cells) / cells ** len(grid))
    u = torch.randn(batch, 1, *grid, dtype=torch.float64)
    bare, dt = bare_symbol(layer, grid), 0.1

    def simulate(steps: int) -> Tensor:
        return nlk.wave.simulate(layer, u, dx=1.0, dt=dt, steps=steps, save_every=steps).u[-1]

    def apply(steps: int) -> None:
        for _ in range(steps):
            bare(u)

    inside = (..., *(slice(cells, n - cells) for n in grid))
    torch.testing.assert_close((simulate(1) - u)[inside], dt**2 / 2 * bare(u)[inside])
    steps = 5 if quick else max(300, 5_000_000 // u.numel())
    ours, peer = best_times(
        lambda: simulate(steps), lambda: apply(steps), repeats=1 if quick else 9
    )
    (longer,) = best_times(lambda: simulate(10 * steps), repeats=1 if quick else 2)
    name = f"{batch}, {'×'.join(map(str, grid))}, {boundary}"
    return [name, 1e3 * ours / steps, 1e3 * peer / steps, ours / peer, longer / ours]


def rollout_cost(boundary: str, order: int, quick: bool) -> list:
    """A step of the differentiable stepper with two local terms, which applies L four times."""
    layer = nlk.NonlocalLayer(horizon=32, boundary=boundary).double()
    layer.set_kernel(lambda r: (1 - r / 32) / 32)
    u, steps = torch.rand(4, 1, 1024, dtype=torch.float64), 2 if quick else 500
    operator = replace(layer.operator(1.0), local={"u": 0.1, "u^2": -0.1})
    bare = bare_symbol(layer, (1024,))
    ours, peer = best_times(
        lambda: Equation(operator, order, (1024,)).run(u, None, [0, 0.01 * steps], 0.01),
        lambda: [bare(u) for _ in range(4 * steps)],
        repeats=1 if quick else 5,
    )
    return [f"order {order}, {boundary}", 1e3 * ours / steps, 1e3 * peer / steps, ours / peer]


def verdict_cost(quick: bool) -> list:
    """Printing a fit, which finds its stability and moduli, beside the fit itself."""
    side, rng = 20 if quick else 316, np.random.default_rng(0)
    points = np.indices((side, side)).reshape(2, -1).T + 0.6 * rng.random((side**2, 2))
    layer = nlk.NonlocalLayer(horizon=3.0, ndim=2).double()
    layer.set_kernel(lambda r: torch.exp(-(r**2) / 2) - 0.02)  # so that no shortcut applies
    u, fits = torch.randn(2, 1, side**2, dtype=torch.float64), []
    f = layer.bind(nlk.PointCloud(points))(u) + 0.01 * torch.randn_like(u)
    fitting, printing = best_times(
        lambda: fits.append(nlk.fit_kernel(u, f, cloud=nlk.PointCloud(points), horizon=3.0)),
        lambda: str(fits.pop()),
        repeats=1 if quick else 2,
    )
    return [f"{side**2:,}", fitting, printing, printing / fitting]


def type_4(quick: bool) -> list:
    """The paper's validation run at dx = 0.025: all three packets on the whole bar."""
    dx, duration, layer = 0.025, 1 if quick else 100, nlk.load(CHECKPOINT).layer()
    test, errors = PacketTest(dx, duration), []
    ours, exact = best_times(
        lambda: errors.append(test.predict(layer, averaged=True).errors),
        lambda: nlk.datasets.bar_waves(4, dx=dx, dt=duration, duration=duration),
        repeats=1 if quick else 3,
    )
    return [f"T = {duration}, dx = {dx}", ours, exact, ", ".join(f"{e:.3f}" for e in errors[0])]


@torch.no_grad()
def tables(quick: bool) -> list[str]:
    steps = [step_cost(*case, quick) for case in CASES[: 3 if quick else None]]
    rollouts = [rollout_cost(*case, quick) for case in (("periodic", 1), ("zeros", 2))]
    header = ["batch, grid, boundary", "step, ms", "bare symbol, ms", "ratio", "10× the steps"]
    return [
        table("Stepper", header, steps),
        table("Rollout", ["equation", "step, ms", "4 bare symbols, ms", "ratio"], rollouts),
        table("Verdict", ["points", "fit, s", "print, s", "ratio"], [verdict_cost(quick)]),
        table("Type 4", ["run", "ours, s", "exact solver, s", "errors"], [type_4(quick)]),
    ]
