"""Darcy flow at scattered points: NonlocalOperator beside the same network with GNOBlock.

Each model gets the same loop, steps and candidate learning rates, which are judged on a fifth of
the training data. The models that train on the grid show what drift terms add there. Finished runs
are kept in OUT/runs.json, so an interrupted study continues where it stopped.
"""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial import cKDTree
from torch import Tensor, nn

import torchnlk as nlk
from experiments import study
from experiments.darcy.training import HORIZON, Pairs, Scores, remembered, split, spread, train

FINE = 128  # nodes per axis of the solver's grid, among which the points are drawn
RATES = (3e-3, 1e-2, 3e-2)
TRAINING_CLOUDS = 8


class Sampling(NamedTuple):
    """Where the fields are seen."""

    nodes: Tensor  # flat indices into the fine grid, shaped as a field is
    where: nlk.PointCloud | float


@cache
def scattered(points: int, seed: int) -> Sampling:
    """Points drawn uniformly, with the areas of their Voronoi cells as volumes."""
    nodes = np.random.default_rng(seed).choice(FINE**2, points, replace=False)
    fine = np.indices((FINE, FINE)).reshape(2, -1).T / FINE
    volumes = np.bincount(cKDTree(fine[nodes]).query(fine)[1]) / FINE**2
    return Sampling(torch.from_numpy(nodes), nlk.PointCloud(fine[nodes], volumes=volumes))


def gridded(size: int) -> Sampling:
    return Sampling(
        torch.arange(FINE**2).view(FINE, FINE)[:: FINE // size, :: FINE // size], 1 / size
    )


class GraphLayer(nn.Module):
    """∫ κ(x, y) v(y) dy by a GNOBlock, called as a `NonlocalLayer` is."""

    def __init__(self, channels: int) -> None:
        from experiments import gno

        super().__init__()
        self.block = gno.Block(
            channels, 2, 1.0, pos_embedding_type=None, channel_mlp_layers=[64, 64]
        )

    def forward(self, v: Tensor, where: nlk.PointCloud | float) -> Tensor:
        points, weights = in_horizons(where)
        return self.block(points, (v.flatten(2) * weights).mT).mT.reshape(v.shape)


@cache
def in_horizons(where: nlk.PointCloud | float) -> tuple[Tensor, Tensor]:
    """Positions and weights of about unit size, which a network learns from best."""
    if not isinstance(where, nlk.PointCloud):
        nodes = np.indices((round(1 / where),) * 2).reshape(2, -1).T
        where = nlk.PointCloud(nodes * where, volumes=where**2)
    points, weights = (where.points - 0.5) / HORIZON, where.volumes / (math.pi * HORIZON**2)
    return torch.tensor(points).float(), torch.tensor(weights).float()


def nonlocal_network(*terms: str) -> nlk.NonlocalOperator:
    return nlk.NonlocalOperator(1, 1, horizon=HORIZON, ndim=2, terms=terms)


def graph_network() -> nn.Module:
    model = nonlocal_network("difference")
    for block in model.blocks:
        block.layer, block.gain = GraphLayer(block.value.out_features), 1
    return model


MODELS: dict[str, Callable[[], nn.Module]] = {
    "GNOBlock": graph_network,
    "difference": partial(nonlocal_network, "difference"),
    "difference, drift": partial(nonlocal_network, "difference", "drift"),
}
CONTENDERS = [
    ("GNOBlock", "points"),
    ("difference", "points"),
    ("difference", "grid"),
    ("difference, drift", "grid"),
]


def error(model: nn.Module, u: Tensor, f: Tensor, sampling: Sampling) -> Tensor:
    """The mean over samples of ‖prediction − f‖ / ‖f‖ at the sampled points."""
    u, f = (field.flatten(2)[:, :, sampling.nodes] for field in (u, f))
    return ((model(u, sampling.where) - f).flatten(1).norm(dim=1) / f.flatten(1).norm(dim=1)).mean()


def run(
    contender: tuple[str, str],
    pairs: Pairs,
    test: Pairs,
    samplings: dict[str, Sampling],
    lr: float,
    epochs: int,
    seed: int,
) -> Scores:
    torch.manual_seed(seed)
    name, trained_on = contender
    model, rng = MODELS[name](), np.random.default_rng(seed)

    def loss(model: nn.Module, u: Tensor, f: Tensor) -> Tensor:
        cloud = int(rng.integers(TRAINING_CLOUDS))
        return error(model, u, f, gridded(16) if trained_on == "grid" else scattered(256, cloud))

    seconds = train(model, pairs, epochs=epochs, lr=lr, weight_decay=1e-4, loss=loss)
    scores = {"parameters": sum(p.numel() for p in model.parameters()), "seconds": seconds}
    with torch.no_grad():
        for key, sampling in samplings.items():
            batches = list(zip(*(field.split(8) for field in test), strict=True))
            total = sum(len(u) * error(model, u, f, sampling).item() for u, f in batches)
            scores[key] = total / len(test[0])
    return scores


def main(argv: list[str] | None = None) -> None:
    args = study.arguments("darcy.scattered", __doc__, argv)
    samples, tests, epochs = (5, 2, 1) if args.quick else (640, 48, 16)
    pairs, test = nlk.datasets.darcy(samples, FINE)[:2], nlk.datasets.darcy(tests, FINE, seed=1)[:2]
    fitting, validation = split(pairs, samples * 4 // 5)
    samplings = {"256 new points": scattered(256, 100), "16x16": gridded(16)}
    if not args.quick:
        samplings |= {"1,024 new points": scattered(1024, 101), "32x32": gridded(32)}
    samplings = dict(sorted(samplings.items(), key=lambda item: "x" in item[0]))

    def scores(contender: tuple[str, str], label: str, *job: object) -> Scores:
        key = f"{contender} {label} {job[-3:]}"
        return remembered(args.out / "runs.json", key, partial(run, contender, *job))

    def validation_error(contender: tuple[str, str], lr: float) -> float:
        seen = {"error": gridded(16) if contender[1] == "grid" else scattered(256, 99)}
        return scores(contender, "tuning", fitting, validation, seen, lr, -(-epochs // 4), 0)[
            "error"
        ]

    rows = []
    for contender in CONTENDERS:
        lr = RATES[0] if args.quick else min(RATES, key=partial(validation_error, contender))
        runs = [scores(contender, "final", pairs, test, samplings, lr, epochs, s) for s in (0, 1)]
        costs = [f"{runs[0]['parameters']:,}", spread(runs, "seconds", 0)]
        rows.append([*contender, f"{lr:g}", *(spread(runs, key, 3) for key in samplings), *costs])
    header = ["Layer", "Trained on", "lr", *samplings, "Parameters", "CPU seconds"]
    study.publish(args.out, [study.table("Darcy flow at scattered points", header, rows)], {})


if __name__ == "__main__":
    main()
