"""Every benchmark. Each checks that we and the peer agree, then times both in the same run."""

import torch

from experiments import study
from experiments.bench import cloud as bench_cloud
from experiments.bench import fits as bench_fits
from experiments.bench import growth as bench_growth
from experiments.bench import inverse as bench_inverse
from experiments.bench import layer as bench_layer
from experiments.bench import reading as bench_reading
from experiments.bench import small_fits as bench_small_fits
from experiments.bench import solver as bench_solver
from experiments.bench import solves as bench_solves
from experiments.bench import startup as bench_startup
from experiments.bench import stepper as bench_stepper


def main(argv: list[str] | None = None) -> None:
    args = study.arguments("bench", __doc__, argv)
    torch.manual_seed(0)
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads; about 8 minutes in all")
    parts = [bench_layer, bench_cloud, bench_solver, bench_fits]
    parts += [
        bench_small_fits,
        bench_solves,
        bench_inverse,
        bench_stepper,
        bench_growth,
        bench_reading,
        bench_startup,
    ]
    study.publish(args.out, [table for part in parts for table in part.tables(args.quick)], {})


if __name__ == "__main__":
    main()
