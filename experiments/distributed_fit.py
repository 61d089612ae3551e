"""The closed form over several processes, each of which holds only its own samples.

torchrun --standalone --nproc-per-node 2 -m experiments.distributed_fit
"""

from torch import distributed

import torchnlk as nlk


def fit_together(samples: int = 5) -> nlk.KernelFit:
    """Every process returns the fit to all the samples."""
    problem = nlk.datasets.synthetic("gaussian", 0.1, nsr=0.1, samples=samples)
    own = slice(distributed.get_rank(), None, distributed.get_world_size())
    accumulator = nlk.KernelAccumulator(dx=problem.dx, horizon=problem.horizon)
    accumulator.update(problem.u[own], problem.f[own])  # your own files would be read here
    return accumulator.all_reduce().fit()


if __name__ == "__main__":
    distributed.init_process_group("gloo")
    fit = fit_together()
    if distributed.get_rank() == 0:
        print(fit)
    distributed.destroy_process_group()
