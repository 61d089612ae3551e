"""Rebuild checkpoints/sine.pt, gaussian.pt and fractional.pt: default fits of noisy generated data."""

import argparse
from pathlib import Path

import torchnlk as nlk
from torchnlk.datasets.synthetic import NAMES


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("checkpoints"))
    out = parser.parse_args().out
    for name in NAMES:
        data = nlk.datasets.synthetic(name, dx=0.025, nsr=0.1)
        nlk.fit_kernel(data.u, data.f, dx=data.dx, horizon=data.horizon).save(out / f"{name}.pt")


if __name__ == "__main__":
    main()
