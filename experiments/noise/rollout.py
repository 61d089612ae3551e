"""Few frames far apart, and fixed sensors: the rollout beside the weak form.

    python -m experiments.noise.rollout [--plane] [--out ...] [--quick]

The frames come from SciPy's integrator, with the exact symbol of the continuous operator.
"""

import resource
import time
from functools import partial

import numpy as np
from scipy.integrate import solve_ivp
from scipy.stats import gmean

import torchnlk as nlk
from experiments import study
from experiments.family import exact_symbol, wavenumbers
from experiments.noise import evolution
from experiments.noise.evolution import SCORING, TUNING, Medium

# Each has 3% noise. All but the waves are u_t = L[u] + u − u².
RECORDS = {
    "Six frames of dispersal": {},
    "Twelve frames at a quarter of the points": {"frames": 12, "step": 0.25, "seen": 0.25},
    "Waves, 2.4 frames a period": {"order": 2, "frames": 12, "step": 1.3, "runs": 2},
}
PLANE = {"ndim": 2, "points": 64, "dx": 0.15, "horizon": 1.2, "plateau": 1.5}


def record(
    name: str,
    seed: int,
    *,
    order: int = 1,
    frames: int = 6,
    step: float = 1.0,
    runs: int = 4,
    points: int = 128,
    seen: float = 1.0,
    noise: float = 0.03,
    **sizes: float,
) -> tuple[Medium, np.ndarray, np.ndarray]:
    """A medium, and the times and frames (times, runs, *grid) of periodic runs in it."""
    rng = np.random.default_rng([seed, *name.encode()])
    medium = Medium((TUNING | SCORING)[name], **{"plateau": 1.3 * order + 0.3} | sizes)
    k, axes = wavenumbers(points, medium.dx, medium.ndim), tuple(range(-medium.ndim, 0))
    symbol = exact_symbol(medium.kernel, medium.horizon, k, medium.ndim)

    def filtered(factor: np.ndarray, u: np.ndarray) -> np.ndarray:
        return np.fft.ifftn(factor * np.fft.fftn(u, axes=axes), axes=axes).real

    def change(_: float, state: np.ndarray) -> np.ndarray:
        u, *velocity = state.reshape(start.shape)
        return np.ravel([*velocity, filtered(symbol, u) + (order == 1) * (u - u**2)])

    start = filtered(
        1 / (1 + (k * medium.horizon / 10) ** 2), rng.standard_normal((order, runs, *k.shape))
    )
    start = start / start.std() if order == 2 else 0.45 * np.exp(0.65 * start / start.std())
    t = step * np.arange(frames)
    states = solve_ivp(change, t[[0, -1]], start.ravel(), "DOP853", t, rtol=1e-8, atol=1e-10).y
    u = states.T.reshape(-1, *start.shape)[:, 0]
    u = u + noise * u.std() * rng.standard_normal(u.shape)
    return medium, t, np.where(rng.random(k.shape) < seen, u, np.nan)


def measure(name: str, seed: int, **setting: float) -> study.Record:
    medium, t, u = record(name, seed, **setting)
    where = {"dx": medium.dx, "ndim": medium.ndim, "horizon": medium.horizon}
    local = () if setting.get("order") == 2 else "u,u^2"
    fitted = partial(nlk.fit_trajectories, u, t=t, boundary="periodic", local=local, **where)
    before = time.process_time()
    fit = fitted()
    seconds, r = time.process_time() - before, fit.radii.numpy()
    return {
        "error": medium.error(fit.kernel),
        "weak": None if np.isnan(u).any() else medium.error(fitted(method="weak").kernel),
        "covered": study.coverage(fit, r, medium.kernel(r), fit.rho.numpy()),
        "rollout": fit.method == "rollout",
        "warned": bool(fit.warnings),
        "seconds": seconds,
        "memory": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20,
    }


def main(argv: list[str] | None = None) -> None:
    plane = {"action": "store_true", "help": "only four runs on 64² points, and their memory"}
    options = study.arguments("noise.rollout", __doc__, argv, plane=plane)
    records, names = dict(RECORDS), list(SCORING)
    if options.plane or options.quick:
        setting = PLANE if options.plane else {"points": 64, "runs": 1, "frames": 4}
        records, names = {"64² points" if options.plane else "Quick": setting}, names[:1]
    jobs = {
        (label, name): partial(measure, name, 100, **setting)
        for label, setting in records.items()
        for name in names[:: 2 if setting else 1]
    }
    results = study.run(jobs, options.out, [evolution])

    def row(label: str) -> list[str]:
        own = [result for key, result in results.items() if key[0] == label]
        column = {key: [result[key] for result in own] for key in own[0]}
        errors = (column["error"], column["weak"])
        return [
            label,
            *("no equation" if None in e else f"{gmean(e):.3f} ({max(e):.3f})" for e in errors),
            f"{np.mean(column['covered']):.0%}",
            *(f"{sum(column[key])} of {len(own)}" for key in ("rollout", "warned")),
            f"{np.median(column['seconds']):.0f} s",
            f"{max(column['memory']):.1f} GB",
        ]

    header = ["Frames", "Error", "Weak form", "Band covers", "By rollout", "Warned", "CPU", "Peak"]
    study.publish(options.out, [study.table("Rollouts", header, map(row, records))], {})


if __name__ == "__main__":
    main()
