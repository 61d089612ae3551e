"""A change of units, or of the order of the points, changes only the units of a fit."""

from functools import cache, partial

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import torchnlk as nlk
from tests import pinned
from tests.fitting.quiet import quietly
from tests.oracles import distance

SOLID = {"shape": (6, 6, 6), "dx": 0.45, "samples": 3, "boundary": "free"}
CASES = pinned.CASES | {
    "solid cloud": partial(pinned.pairs, **SOLID, cloud="lattice"),
    "solid grid": partial(pinned.pairs, **SOLID, quadrature="interpolated"),
}
POWERS = {"1": 0, "u": 1, "u^2": 2}
UNIT = st.integers(-9, 9).map(lambda power: 1.7 * 10.0**power)


@cache
def call(name):
    return CASES[name]()


@cache
def original(name):
    return quietly(call(name))


def converted(name, length, time, u, f, seed):
    """The fit in other units, with the points of a cloud shuffled."""
    fit, fields, options = call(name).func, list(call(name).args), dict(call(name).keywords)
    units = {"dx": length, "horizon": length, "t": time, "noise_u": u}
    units["wave_speed"] = length * (f / u) ** 0.5
    options |= {
        key: options[key] * unit for key, unit in units.items() if options.get(key) is not None
    }
    if cloud := options.get("cloud"):
        order = np.random.default_rng(seed).permutation(len(cloud))
        fields = [field[..., order] for field in fields]
        options["cloud"] = nlk.PointCloud(
            cloud.points[order] * length,
            volumes=cloud.volumes[order] * length**cloud.ndim,
            cell=None if cloud.cell is None else cloud.cell * length,
            species=None if cloud.species is None else cloud.species[order],
        )
    return quietly(
        fit, *(field * unit for field, unit in zip(fields, (u, f), strict=False)), **options
    )


def check(name, length, time, u, f, seed=0):
    then, now = original(name), converted(name, length, time, u, f, seed)
    f = u / time**then.order if then.order else f
    unit = f / u / length**then.solution.layout.ndim
    before = pinned.outcome(then)
    after = pinned.outcome(now, [length * r for r in before["radii"]])
    assert (after["order"], after["findings"]) == (before["order"], before["findings"])
    assert after["horizon"] / length == pytest.approx(before["horizon"])
    assert after["noise_u"] / u == pytest.approx(before["noise_u"], rel=1e-3, abs=1e-9)
    assert distance(np.divide(after["kernel"], unit), np.array(before["kernel"])) < 1e-3
    assert distance(np.divide(after["band"], unit), np.array(before["band"])) < 0.05
    assert now.residual == pytest.approx(then.residual, rel=1e-3, abs=1e-6)
    for term, value in before["local"].items():
        assert after["local"][term] * u ** POWERS[term] / f == pytest.approx(value, rel=1e-3)


@pytest.mark.parametrize(
    "name",
    [
        "horizon found",
        "noise in u, 1%",
        "drift",
        "convolution",
        "local terms",
        "plane, bonds and shear",
        "solid grid",
        "solid cloud",
        "cloud, noise in u",
        "cloud, species",
        "frames, decay",
        "frames, cloud",
    ],
)
@settings(max_examples=2)
@given(UNIT, UNIT, UNIT, UNIT, st.integers(0, 99))
@example(1e-6, 1e-12, 1e-9, 1e9, 0)
def test_units_and_the_order_of_points_do_not_matter(name, length, time, u, f, seed):
    check(name, length, time, u, f, seed)
