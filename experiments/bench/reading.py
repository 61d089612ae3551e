"""`read_data` on CSV files against `pandas.read_csv`, which only parses them."""

import multiprocessing
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from torchnlk.io import read_data

POINTS = 1000


def write(path: Path, layout: str, megabytes: float) -> dict:
    """Write a table of about this size, and return what pandas must be told about it."""
    rng = np.random.default_rng(0)
    x, size = np.arange(POINTS) / 100, 1e6 * megabytes / POINTS
    if layout == "pivot":
        t = pd.Index(np.arange(max(3, int(size / 19))) / 50, name="t")
        pd.DataFrame(rng.normal(size=(len(t), POINTS)), t, x).to_csv(path)
        return {}
    samples = int(size / {"six digits": 25, "aligned with blanks": 60}.get(layout, 47)) + 1
    u, f = rng.normal(size=(2, samples * POINTS))
    labels = np.repeat(np.arange(samples), POINTS)
    frame = pd.DataFrame({"sample": labels, "x": np.tile(x, samples), "u": u, "f": f})
    if layout == "labels, gaps, shuffled":
        frame = frame.assign(sample="run" + frame["sample"].astype(str), f=np.where(f > 2, None, f))
        frame = frame.sample(frac=1, random_state=0)
    if layout == "aligned with blanks":
        np.savetxt(path, frame, "%14.6e", header=" ".join(frame), comments="")
        return {"sep": r"\s+"}
    dialect = {"sep": ";", "decimal": ","} if layout == "decimal commas" else {}
    digits = "%.6g" if layout == "six digits" else None
    frame.to_csv(path, index=False, float_format=digits, **dialect)
    return dialect


def megabytes_of(key: str) -> float:
    """A line of this process's status, or NaN off Linux."""
    status = Path("/proc/self/status")
    if not status.exists():
        return np.nan
    return int(status.read_text(encoding="utf-8").split(key)[1].split()[0]) * 1024 / 1e6


def measure(path: Path, dialect: dict | None) -> tuple[float, float, float]:
    """Seconds, megabytes beyond the imports, and the sum of |u|. A `dialect` means pandas."""
    before, start = megabytes_of("VmRSS:"), time.process_time()
    read = read_data(path, mask_missing=True) if dialect is None else pd.read_csv(path, **dialect)
    cost = time.process_time() - start, megabytes_of("VmHWM:") - before
    u = read.u if dialect is None or "u" in read else read.iloc[:, 1:]
    return *cost, float(np.abs(np.asarray(u)).sum())


def compare(path: Path, dialect: dict, repeats: int) -> list[float]:
    """Our seconds and megabytes, each with its ratio to pandas', from a fresh process a turn."""
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        turns = [pool.apply(measure, (path, own)) for own in (None, dialect) * repeats]
    ours, theirs = np.min(turns[::2], axis=0), np.min(turns[1::2], axis=0)
    np.testing.assert_allclose(ours[2], theirs[2], rtol=1e-9)
    return [ours[0], ours[0] / theirs[0], ours[1], ours[1] / theirs[1]]


def tables(quick: bool) -> list[str]:
    from experiments.study import table  # imports torch, which the fresh processes can do without

    layouts = ["plain", "six digits", "decimal commas", "labels, gaps, shuffled", "pivot"]
    layouts += ["aligned with blanks"]
    cases = [("plain", 1)] if quick else [*((layout, 25) for layout in layouts), ("plain", 100)]
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for layout, megabytes in cases:
            dialect = write(path := Path(folder, "table.csv"), layout, megabytes)
            size = round(path.stat().st_size / 1e6)
            rows.append([layout, size, *compare(path, dialect, 1 if quick else 3)])
    return [
        table("Reading CSV", ["table", "MB", "seconds", "/ pandas", "MB used", "/ pandas"], rows)
    ]


if __name__ == "__main__":
    print(*tables(quick=False))
