"""NonlocalOperator beside neuraloperator's FNO on Darcy flow, trained at 16x16.

Both models get the same loop, epochs and candidate settings. The settings are chosen on a fifth
of the training data; the test sets are used only for the final figures. Finished runs are kept
in OUT/runs.json, so an interrupted study continues where it stopped.
"""

import argparse
from functools import partial
from pathlib import Path

import torch
from torch import Tensor, nn

import torchnlk as nlk
from experiments.darcy.training import (
    HORIZON,
    Pairs,
    Problem,
    Scores,
    generated_problem,
    remembered,
    score,
    split,
    spread,
    stored_problem,
    train,
)

# (learning rate, weight decay)
CANDIDATES = [(3e-3, 1e-4), (1e-2, 1e-4), (1e-2, 1e-1), (3e-2, 1e-1)]


class Fourier(nn.Module):
    """The FNO, which takes no grid spacing."""

    def __init__(self) -> None:
        from neuralop.models import FNO

        super().__init__()
        self.fno = FNO(n_modes=(12, 12), in_channels=1, out_channels=1, hidden_channels=24)

    def forward(self, u: Tensor, dx: float) -> Tensor:
        return self.fno(u)


MODELS = {
    "FNO": Fourier,
    "NonlocalOperator": partial(nlk.NonlocalOperator, 1, 1, horizon=HORIZON, ndim=2),
}


def run(
    name: str,
    pairs: Pairs,
    held_out: dict[str, Pairs],
    setting: tuple[float, float],
    epochs: int,
    seed: int,
) -> Scores:
    torch.manual_seed(seed)
    model = MODELS[name]()
    seconds = train(model, pairs, epochs=epochs, lr=setting[0], weight_decay=setting[1])
    # A complex weight is two real numbers.
    parameters = sum(p.numel() * (1 + p.is_complex()) for p in model.parameters())
    errors = {key: score(model, test) for key, test in held_out.items()}
    return {**errors, "parameters": parameters, "seconds": seconds}


def compare(problem: Problem, epochs: int, seeds: int, cache: Path, label: str) -> str:
    """Tune each model for half the epochs, train it once per seed, and tabulate the results."""
    fitting, validation = split(problem.train, len(problem.train[0]) * 4 // 5)
    tests = {"16x16": problem.test_16, "32x32": problem.test_32}

    def validation_error(name: str, setting: tuple[float, float]) -> float:
        job = partial(run, name, fitting, {"validation": validation}, setting, epochs // 2, 0)
        return remembered(cache, f"{label} {name} {setting} {epochs} tuning", job)["validation"]

    chosen = {name: min(CANDIDATES, key=partial(validation_error, name)) for name in MODELS}
    runs: dict[str, list[Scores]] = {name: [] for name in MODELS}
    for seed in range(seeds):  # The models take turns, so that they meet the same machine load.
        for name, setting in chosen.items():
            job = partial(run, name, problem.train, tests, setting, epochs, seed)
            runs[name].append(remembered(cache, f"{label} {name} {setting} {epochs} {seed}", job))
    header = "| Model | lr, decay | Error, 16x16 | Error, 32x32 | Parameters | CPU seconds |"
    rows = [row(name, chosen[name], runs[name]) for name in MODELS]
    return "\n".join([header, "| --- " * 6 + "|", *rows])


def row(name: str, setting: tuple[float, float], runs: list[Scores]) -> str:
    errors = [spread(runs, key, 4) for key in ("16x16", "32x32")]
    costs = [f"{runs[0]['parameters']:,}", spread(runs, "seconds", 0)]
    return "| " + " | ".join([name, "{:g}, {:g}".format(*setting), *errors, *costs]) + " |"


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="folder of neuraloperator's small Darcy set")
    parser.add_argument("--epochs", type=int, default=40)
    parser.add_argument("--out", type=Path, default=Path("results/darcy"))
    parser.add_argument("--quick", action="store_true", help="a tiny run that checks the script")
    args = parser.parse_args(argv)
    if args.data:
        problem = stored_problem(args.data)
    else:
        problem = generated_problem(*((5, 2) if args.quick else (1000, 200)))
    label = f"{args.data.name if args.data else 'generated'}:{len(problem.train[0])}"
    epochs, seeds = (2, 2) if args.quick else (args.epochs, 3)
    print(compare(problem, epochs, seeds, args.out / "runs.json", label))


if __name__ == "__main__":
    main()
