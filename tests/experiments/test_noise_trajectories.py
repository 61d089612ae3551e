import json

import numpy as np

from experiments.noise import trajectories
from experiments.noise.evolution import SCORING, Medium


def test_the_frames_obey_the_operator_as_a_plain_sum():
    medium, t = Medium(SCORING["cosine"]), 1e-3 * np.arange(3)
    u = medium.frames(t, 2, 1, 200, np.random.default_rng(0))[:, 0]
    weights = medium.dx * medium.kernel(medium.dx * np.abs(np.arange(-28, 29)))
    force = np.convolve(u[1], weights, "valid") - weights.sum() * u[1, 28:-28]
    assert np.allclose(np.diff(u, 2, axis=0)[0, 28:-28] / 1e-6, force, atol=1e-3)


def test_the_quick_study(tmp_path):
    trajectories.main(["--quick", "--out", str(tmp_path)])
    results = [json.loads(path.read_bytes()) for path in tmp_path.glob("jobs/*.json")]
    assert len(results) == 6 and np.median([result["error"] for result in results]) < 0.05
