"""How time and memory grow with the size of the problem and the number of threads."""

from collections.abc import Callable
from functools import partial

import torch

import torchnlk as nlk
from experiments.bench.solver import bell_pairs
from experiments.bench.timing import best_times, in_fresh_process
from experiments.study import table

Job = Callable[[], object]


def layer_job(samples: int, points: int, cells: int, channels: int = 1) -> Job:
    layer = nlk.NonlocalLayer(channels, channels, horizon=cells)
    u = torch.randn(samples, channels, points, requires_grad=True)
    return lambda: torch.autograd.grad(layer(u, 1.0).sum(), (u, layer.weight))


def fit_job(samples: int, points: int, cells: int, ndim: int = 1) -> Job:
    u, f = bell_pairs(samples, (points,) * ndim, cells)
    return partial(nlk.fit_kernel, u, f, dx=1.0, horizon=cells, ndim=ndim, num_basis=8)


def growth(make: Callable[..., Job], base: dict[str, int], repeats: int) -> list[float]:
    larger = (make(**base | {name: 10 * size}) for name, size in base.items())
    first, *rest = best_times(make(**base), *larger, repeats=repeats)
    return [seconds / first for seconds in rest]


def speedup(job: Job, repeats: int) -> float:
    threads, times = torch.get_num_threads(), []
    for count in (1, 2):
        torch.set_num_threads(count)
        times += best_times(job, repeats=repeats)
    torch.set_num_threads(threads)
    return times[0] / times[1]


def stream(batches: int) -> None:
    accumulator = nlk.KernelAccumulator(dx=1.0, horizon=100)
    for seed in range(batches):
        accumulator.update(*bell_pairs(32, (4000,), 100, seed))
    accumulator.fit()


def tables(quick: bool) -> list[str]:
    repeats, shrink = (1, 10) if quick else (7, 1)
    base = {"samples": 32 // shrink, "points": 6000 // shrink, "cells": 100 // shrink}
    jobs = {
        "layer, 32 channels, 1-D": layer_job(32 // shrink, 1024, 64, 32),
        "fit, 1-D": fit_job(32 // shrink, 6401, 600 // shrink),
        "fit, 2-D": fit_job(16 // shrink, 128, 12, ndim=2),
    }
    memory = [[32 * n, round(in_fresh_process(stream, n)[1])] for n in (() if quick else (30, 300))]
    return [
        table(
            "Time at ten times the size",
            ["job", "samples", "points", "horizon"],
            [
                ["layer", *growth(layer_job, base, repeats)],
                ["fit", *growth(fit_job, base, repeats)],
            ],
        ),
        table("Memory of a streaming fit", ["samples", "process, MB"], memory),
        table("Threads", ["job", "one / two"], [[n, speedup(j, repeats)] for n, j in jobs.items()]),
    ]
