"""What the Darcy experiments share: the data, one training loop, and a cache of finished runs."""

import json
import math
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, nn
from tqdm import trange

import torchnlk as nlk
from torchnlk._atomic import atomic_path

BATCH_SIZE = 16
HORIZON = 0.25

Pairs = tuple[Tensor, Tensor]  # media and pressures, both (samples, 1, size, size)
Scores = dict[str, float]


class Problem(NamedTuple):
    train: Pairs  # 16x16
    test_16: Pairs
    test_32: Pairs


def generated_problem(train: int, test: int) -> Problem:
    u, f, _ = nlk.datasets.darcy(test, 32, seed=1)
    coarse = (u[..., ::2, ::2], f[..., ::2, ::2])
    return Problem(nlk.datasets.darcy(train, 16, seed=0)[:2], coarse, (u, f))


def stored_problem(folder: Path) -> Problem:
    """Read the small Darcy set of the neuraloperator project."""

    def read(name: str) -> Pairs:
        data = torch.load(folder / f"darcy_{name}.pt", weights_only=True)
        return 2 * data["x"].float()[:, None] - 1, data["y"].float()[:, None]

    return Problem(read("train_16"), read("test_16"), read("test_32"))


def split(pairs: Pairs, count: int) -> tuple[Pairs, Pairs]:
    u, f = pairs
    return (u[:count], f[:count]), (u[count:], f[count:])


def relative_error(model: nn.Module, u: Tensor, f: Tensor) -> Tensor:
    """The mean over samples of ‖prediction − f‖ / ‖f‖, on the unit square."""
    residual = model(u, 1 / u.shape[-1]) - f
    return (residual.flatten(1).norm(dim=1) / f.flatten(1).norm(dim=1)).mean()


@torch.no_grad()
def score(model: nn.Module, pairs: Pairs) -> float:
    return relative_error(model, *pairs).item()


def train(
    model: nn.Module,
    pairs: Pairs,
    *,
    epochs: int,
    lr: float,
    weight_decay: float = 0.0,
    loss: Callable[[nn.Module, Tensor, Tensor], Tensor] = relative_error,
    before_epoch: Callable[[int], None] = lambda epoch: None,
) -> float:
    """Run AdamW on a one-cycle schedule, and return the CPU seconds that it took."""
    u, f = pairs
    optimizer = torch.optim.AdamW(model.parameters(), lr, weight_decay=weight_decay)
    steps = epochs * math.ceil(len(u) / BATCH_SIZE)
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimizer, lr, total_steps=steps, pct_start=0.1, cycle_momentum=False
    )
    start = time.process_time()
    for epoch in trange(epochs, leave=False, disable=None):
        before_epoch(epoch)
        for batch in torch.randperm(len(u)).split(BATCH_SIZE):
            optimizer.zero_grad()
            loss(model, u[batch], f[batch]).backward()
            optimizer.step()
            schedule.step()
    return time.process_time() - start


def remembered(path: Path, key: str, run: Callable[[], Scores]) -> Scores:
    """Return the scores stored under `key`, running and storing them if they are new."""

    def stored() -> dict[str, Scores]:
        return json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}

    if key not in (runs := stored()):
        runs = {key: run()} | stored()  # another process may have added runs meanwhile
        with atomic_path(path) as scratch:
            scratch.write_text(json.dumps(runs, indent=1), encoding="utf-8")
    return runs[key]


def spread(runs: list[Scores], key: str, digits: int) -> str:
    """The mean and the standard deviation of one score over seeds."""
    values = [scores[key] for scores in runs]
    return f"{statistics.mean(values):.{digits}f} ± {statistics.stdev(values):.{digits}f}"
