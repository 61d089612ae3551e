"""A small `torchnlk fit` from start to end, against a process that only imports torch."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import torchnlk as nlk
from experiments.study import table

# os._exit leaves out the time in which Python takes torch apart again.
PEERS = {
    "`import torch`": "import torch",
    "the same, without Python's clean-up at exit": "import os, torch; os._exit(0)",
}


def seconds(arguments: list[str]) -> tuple[float, float]:
    """The time on the clock and the CPU time of a fresh Python. Windows reports no CPU time."""
    before, start = os.times(), time.perf_counter()
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
    clock, after = time.perf_counter() - start, os.times()
    return clock, sum(after[2:4]) - sum(before[2:4]) or np.nan


def tables(quick: bool) -> list[str]:
    problem = nlk.datasets.synthetic("gaussian", dx=0.2, nsr=0.1)
    with TemporaryDirectory() as scratch:
        data, out = Path(scratch, "pairs.npz"), Path(scratch, "fit")
        np.savez(data, u=problem.u, f=problem.f, dx=problem.dx, horizon=problem.horizon)
        command = ["-m", "torchnlk", "fit", str(data), "--out", str(out), "--force"]
        peers = dict(list(PEERS.items())[: 1 if quick else None])
        runs = [command, *(["-c", code] for code in peers.values())]
        ours, *theirs = np.min([list(map(seconds, runs)) for _ in range(1 if quick else 7)], 0)
        summary = json.loads((out / "summary.json").read_text(encoding="utf-8"))
        assert summary["residual"] < 0.1 and (out / "report.html").stat().st_size
    rows = [[name, *own, *ours / own] for name, own in zip(peers, theirs, strict=True)]
    header = ["process", "clock, s", "CPU, s", "fit / it, clock", "fit / it, CPU"]
    return [table("A small fit", header, [["`torchnlk fit`", *ours, "", ""], *rows])]
