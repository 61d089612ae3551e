"""Rebuild checkpoints/{sine,gaussian,fractional}.pt, and the figure of them."""

import argparse
from pathlib import Path

import torchnlk as nlk
from torchnlk._atomic import atomic_path
from torchnlk.datasets.synthetic import NAMES
from torchnlk.report import style
from torchnlk.report.kernels import draw_kernels, trace_of


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("checkpoints"))
    parser.add_argument("--figure", type=Path, default=Path("docs/figures/kernels.png"))
    args = parser.parse_args(argv)
    figure = style.canvas(13.5, 3.2)
    for name, panel in zip(NAMES, figure.subfigures(1, 3, squeeze=False)[0], strict=True):
        data = nlk.datasets.synthetic(name, dx=0.025, nsr=0.1)
        fit = nlk.fit_kernel(data.u, data.f, dx=data.dx, horizon=data.horizon)
        fit.save(args.out / f"{name}.pt")
        draw_kernels(panel, [trace_of(fit, "learned")], data.kernel)
        style.tidy(panel.axes[0], "radius r", "φ(r)", name)
    with atomic_path(args.figure) as scratch:
        scratch.write_bytes(style.png(figure, dpi=110))


if __name__ == "__main__":
    main()
