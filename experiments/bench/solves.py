"""Static solves of bond plates, against SciPy's sparse LU of the same matrix."""

import time

import numpy as np
import torch
from scipy.sparse.linalg import splu
from torch import Tensor

import torchnlk as nlk
from experiments.bench.timing import in_fresh_process
from experiments.study import table

CELLS = 3  # in the horizon


def plate(shape: tuple[int, int], cantilever: bool) -> tuple[nlk.NonlocalLayer, Tensor, Tensor]:
    """The layer, f and the held points. A random load is the hardest for an iteration."""
    boundary = "free" if cantilever else "zeros"
    layer = nlk.NonlocalLayer(2, 2, horizon=CELLS + 0.01, ndim=2, terms="bond", boundary=boundary)
    layer.double().set_kernel(lambda r: 1 - r / (CELLS + 1))
    f = torch.from_numpy(1 + np.random.default_rng(0).standard_normal((1, 2, *shape)))
    held = torch.zeros(shape, dtype=torch.bool)
    held[: CELLS * cantilever] = True
    return layer.requires_grad_(False), f, held


def against_lu(shape: tuple[int, int], cantilever: bool) -> list:
    """CPU seconds. Ours include the matrix, where we need one, and the test for definiteness."""
    layer, f, held = plate(shape, cantilever)
    free = np.flatnonzero(~held.expand(f.shape[1:]))
    matrix = layer.operator(1.0).matrix(shape)[free][:, free].tocsc()
    marks = [time.process_time()]
    u = layer.solve(f, 1.0, held=held).flatten().numpy()[free]
    marks.append(time.process_time())
    peer = splu(matrix).solve(f.flatten().numpy()[free])
    marks.append(time.process_time())
    # The better ordering for a symmetric matrix, which a user who knows SuperLU would ask for.
    splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    ours, default, tuned = np.diff([*marks, time.process_time()])
    difference = np.linalg.norm(u - peer) / np.linalg.norm(peer)
    assert difference < 1e-8
    name = f"{'cantilever' if cantilever else 'clamped'}, {shape[0]}×{shape[1]}"
    return [name, ours, default, default / ours, tuned, f"{difference:.0e}"]


def large(side: int) -> tuple[float, float]:
    layer, f, _ = plate((side, side), cantilever=False)
    start = time.process_time()
    u = layer.solve(f, 1.0)
    return time.process_time() - start, float((layer(u, 1.0) - f).norm() / f.norm())


def tables(quick: bool) -> list[str]:
    against_lu((12, 12), cantilever=True)  # loads the libraries
    cases = [((24, 24), False)] if quick else [((256, 256), False), ((512, 64), True)]
    header = ["plate", "solve, s", "splu, s", "ratio", "splu tuned, s", "difference"]
    rows = []
    for side in () if quick else (708,):
        (seconds, residual), megabytes = in_fresh_process(large, side)
        rows.append([f"{2 * side**2:,}", seconds, round(megabytes), f"{residual:.0e}"])
    return [
        table("Solve", header, [against_lu(*case) for case in cases]),
        table("A large clamped plate", ["unknowns", "solve, s", "process, MB", "residual"], rows),
    ]
