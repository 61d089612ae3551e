"""Time and memory measurements for the benchmarks."""

import math
import multiprocessing
import time
from collections.abc import Callable
from itertools import accumulate
from pathlib import Path
from typing import Any

import torch


def best_times(*calls: Callable[[], Any], repeats: int) -> list[float]:
    """The least seconds of each call. They take turns, so a busy machine slows them alike."""
    best = [math.inf] * len(calls)
    for _ in range(repeats):
        for index, call in enumerate(calls):
            start = time.perf_counter()
            call()
            best[index] = min(best[index], time.perf_counter() - start)
    return best


def best_times_apart(*calls: Callable[[], Any], repeats: int) -> list[float]:
    """The same with a pause between the calls' turns, for NumPy against torch.

    Each library's idle threads spin for a while, and would take the cores from the other.
    """
    best = []
    for call in calls * 4:
        time.sleep(0.2 * (repeats > 1))
        best += best_times(call, repeats=repeats)
    return [min(best[index :: len(calls)]) for index in range(len(calls))]


def tensor_megabytes(call: Callable[[], Any]) -> float:
    """The most memory that the tensors made during a call hold at once."""
    with torch.profiler.profile(profile_memory=True) as profile:
        call()
    events = (e for e in profile.profiler.kineto_results.events() if e.name() == "[memory]")
    return max(accumulate(e.nbytes() for e in sorted(events, key=lambda e: e.start_ns()))) / 1e6


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """The function's result, and the peak megabytes of its whole process (NaN off Linux)."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(_with_peak, (function, *arguments))


def _with_peak(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    result, status = function(*arguments), Path("/proc/self/status")
    if not status.exists():
        return result, math.nan
    peak = status.read_text(encoding="utf-8").split("VmHWM:")[1].split()[0]
    return result, int(peak) * 1024 / 1e6
