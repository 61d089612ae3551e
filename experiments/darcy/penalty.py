"""Does the RKHS penalty help a deep network? A NonlocalOperator on few, noisy Darcy samples.

Errors are against noiseless held-out pressures. Finished runs are kept in OUT/runs.json.
"""

import argparse
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, nn

import torchnlk as nlk
from experiments.darcy.training import (
    HORIZON,
    Problem,
    Scores,
    generated_problem,
    remembered,
    score,
    spread,
    train,
)

NOISE = 0.3  # standard deviation, as a share of the root mean square of the pressure
DX = 1 / 16


class Setting(NamedTuple):
    strength: float = 0.0
    calibrations: int = 0  # spread evenly over the run
    weight_decay: float = 0.0


SETTINGS = [
    Setting(),
    Setting(calibrations=1),
    *(Setting(10.0**-decade, count) for count in (1, 4) for decade in (12, 11, 10, 9, 6)),
    Setting(weight_decay=0.3),
]


def run(problem: Problem, setting: Setting, epochs: int, seed: int) -> Scores:
    torch.manual_seed(seed)
    u, clean = problem.train
    noisy = clean + NOISE * clean.square().mean().sqrt() * torch.randn_like(clean)
    model = nlk.NonlocalOperator(1, 1, horizon=HORIZON, ndim=2)
    calibrate_at = {epochs * n // setting.calibrations for n in range(setting.calibrations)}

    def before_epoch(epoch: int) -> None:
        if epoch in calibrate_at:
            nlk.calibrate(model, u, DX)

    def loss(model: nn.Module, u: Tensor, f: Tensor) -> Tensor:
        error = (model(u, DX) - f).square().sum() * DX**2 / len(u)
        return error + setting.strength * nlk.rkhs_penalty(model) if setting.strength else error

    options = {"weight_decay": setting.weight_decay, "loss": loss, "before_epoch": before_epoch}
    train(model, (u, noisy), epochs=epochs, lr=1e-2, **options)
    return {"16x16": score(model, problem.test_16), "32x32": score(model, problem.test_32)}


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/darcy_penalty"))
    parser.add_argument("--quick", action="store_true", help="a tiny run that checks the script")
    args = parser.parse_args(argv)
    samples, tests, epochs, seeds = (3, 2, 2, 2) if args.quick else (50, 100, 100, 3)
    problem = generated_problem(samples, tests)
    print("| Strength | Calibrations | Weight decay | Error, 16x16 | Error, 32x32 |")
    print("| --- " * 5 + "|")
    for setting in SETTINGS[:3:2] if args.quick else SETTINGS:
        runs = [
            remembered(
                args.out / "runs.json",
                f"{samples} {setting} {epochs} {seed}",
                partial(run, problem, setting, epochs, seed),
            )
            for seed in range(seeds)
        ]
        cells = [f"{value:g}" for value in setting] + [spread(runs, key, 3) for key in runs[0]]
        print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
