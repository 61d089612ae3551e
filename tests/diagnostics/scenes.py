import numpy as np

from experiments import family
from experiments.battery import scenes

bell = family.scaled(family.KERNELS["bell"], 1.0)


def scene(seed=0, ndim=1, points=400, cells=20, samples=6, inputs="rough"):
    rng = np.random.default_rng(seed)
    return scenes.Scene(rng, "bell", bell, 1.0, ndim, 1 / cells, points, samples, inputs)
