"""Data from outside the project, beside the truth and each field's own tool.

Needs pip install ".[outside]". Without --data, only the crystal that ASE makes here is run.
"""

import warnings
from pathlib import Path

import torchnlk as nlk
from experiments import study
from experiments.outside import atoms, equations, figure, lammps, scratch
from torchnlk._atomic import atomic_path
from torchnlk.report.style import png

FILES = "nacl.npz crystal.dump plate.npz cloud.npz chain.npz chain_noisy.npz burgers.mat kdv.mat"


def main(argv: list[str] | None = None) -> None:
    data = {"type": Path, "help": "the folder of data sets that docs/studies/outside.md lists"}
    args = study.arguments("outside", __doc__, argv, data=data)
    if args.data is not None:
        missing = [name for name in (*FILES.split(), "scratch") if not (args.data / name).exists()]
        if missing:
            raise SystemExit(
                f"{args.data} lacks {', '.join(missing)}. See docs/studies/outside.md."
            )
    with warnings.catch_warnings(action="ignore", category=nlk.KernelWarning):  # tables count them
        parts = (atoms, lammps, equations, scratch)
        tables = [table for part in parts for table in part.tables(args.data, args.quick)]
        if args.data is not None:
            with atomic_path(args.out / "outside.png") as path:
                path.write_bytes(png(figure.picture(args.data), dpi=130))
    study.publish(args.out, tables, {})


if __name__ == "__main__":
    main()
