"""NonlocalOperator beside neuraloperator's FNO, on four standard problems.

All models get the same data, loop and candidate rates. A rate is chosen on validation samples,
after 400 steps with the first seed. Finished runs are kept in OUT/runs.json, so a study continues
where it stopped.
"""

import argparse
import math
import statistics
from functools import cache, partial
from pathlib import Path

import torch
from torch import Tensor, nn

import torchnlk as nlk
from experiments.darcy.training import BATCH_SIZE, Pairs, Scores, remembered, score, split, train
from experiments.operators.problems import PROBLEMS, Problem
from experiments.study import table

MODELS = ("FNO", "gated", "product")
SAMPLES = (800, 100, 200)  # to train, validate and test on
DATA_SEED, FIRST_SEED = 7, 10  # the product block was designed with others
STEPS, WEIGHT_DECAY = 400, 1e-4


class WithoutSpacing(nn.Module):
    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, u: Tensor, dx: float) -> Tensor:
        return self.model(u)


def build(name: str, problem: Problem) -> nn.Module:
    ndim = problem.ndim
    if name in ("gated", "product"):
        options = {"boundary": "periodic", "coordinates": False} if problem.periodic else {}
        if name == "gated" and problem.periodic:
            options["terms"] = "difference,drift"
        horizon = 0.5 if name == "product" else 0.25
        return nlk.NonlocalOperator(1, 1, horizon=horizon, ndim=ndim, block=name, **options)
    from neuralop.models import FNO

    return WithoutSpacing(FNO((32,), 1, 1, 32) if ndim == 1 else FNO((12, 12), 1, 1, 24))


@cache
def data(name: str, samples: tuple[int, ...], out: Path) -> tuple[Pairs, dict[str, Pairs]]:
    """The training pairs, and those to score on."""
    problem, path = PROBLEMS[name], out / f"{PROBLEMS[name].generate.__name__}-{sum(samples)}.pt"
    if not path.exists():
        out.mkdir(parents=True, exist_ok=True)
        torch.save(problem.generate(sum(samples), DATA_SEED), path)
    training, rest = split(torch.load(path, weights_only=True), samples[0])
    validation, test = split(rest, samples[1])
    scored = {"validation": problem.coarse(validation), "test": problem.coarse(test), "finer": test}
    return problem.coarse(training), scored


def run(
    problem: str, name: str, lr: float, seed: int, steps: int, args: argparse.Namespace
) -> Scores:
    def job() -> Scores:
        pairs, scored = data(problem, args.samples, args.out)
        torch.manual_seed(FIRST_SEED + seed)
        model = build(name, PROBLEMS[problem])
        epochs = math.ceil(steps / math.ceil(len(pairs[0]) / BATCH_SIZE))
        seconds = train(model, pairs, epochs=epochs, lr=lr, weight_decay=WEIGHT_DECAY)
        # A complex weight is two real numbers.
        parameters = sum(p.numel() * (1 + p.is_complex()) for p in model.parameters())
        errors = {key: mean_error(model, pairs) for key, pairs in scored.items()}
        return errors | {"parameters": parameters, "seconds": seconds}

    key = f"{problem} {name} {args.samples[0]} {steps} {lr} {seed}"
    return remembered(args.out / "runs.json", key, job)


def mean_error(model: nn.Module, pairs: Pairs) -> float:
    """In batches, to save memory. A model that diverged has an infinite error."""
    batches = list(zip(*(field.split(BATCH_SIZE) for field in pairs), strict=True))
    error = sum(score(model, batch) * len(batch[0]) for batch in batches) / len(pairs[0])
    return error if math.isfinite(error) else math.inf


def compare(problem: str, args: argparse.Namespace) -> list[list]:
    """A row for each model. They take turns, so that they meet the same load on the machine."""
    one = partial(run, problem, steps=args.steps, args=args)
    short = partial(one, seed=0, steps=min(args.steps, STEPS))
    tried = {(lr, name): short(name, lr)["validation"] for lr in args.rates for name in args.models}
    rates = {name: min(args.rates, key=lambda lr: tried[lr, name]) for name in args.models}
    seeds = [{name: one(name, rates[name], n) for name in args.models} for n in range(args.seeds)]
    rows = []
    for name, lr in rates.items():
        test, finer, seconds = (
            [s[name][key] for s in seeds] for key in ("test", "finer", "seconds")
        )
        errors = [f"{statistics.mean(e):.4f} ({min(e):.4f}–{max(e):.4f})" for e in (test, finer)]
        costs = [f"{seeds[0][name]['parameters']:,}", statistics.mean(seconds)]
        rows.append([problem, name, f"{lr:g}", *errors, *costs])
    return rows


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m experiments.operators", description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--models", nargs="+", choices=MODELS, default=MODELS)
    parser.add_argument("--steps", type=int, default=STEPS)
    parser.add_argument("--rates", nargs="+", type=float, default=[0.01])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--out", type=Path, default=Path("results/operators"))
    parser.add_argument("--quick", action="store_true", help="a tiny run that checks the script")
    args = parser.parse_args(argv)
    args.samples = (2, 1, 1) if args.quick else SAMPLES
    if args.quick:
        args.steps, args.seeds = 1, 1
    header = ["problem", "model", "rate", "error", "on the finer grid", "parameters", "CPU seconds"]
    rows = [row for problem in args.problems for row in compare(problem, args)]
    print(table(f"{args.steps} steps: the mean over seeds, and the range", header, rows))


if __name__ == "__main__":
    main()
