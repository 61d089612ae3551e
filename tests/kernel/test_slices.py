import math
import tracemalloc

import numpy as np
import pytest
from scipy import special

from torchnlk.kernel.basis import Basis
from torchnlk.kernel.quadrature import quadrature_rule
from torchnlk.kernel.slices import sliced_table
from torchnlk.kernel.stencils import unfold

BASIS = Basis("bspline", 1.0, 6, grading=1.5)


@pytest.mark.parametrize(
    ("spacing", "powers"),
    [
        ((0.07,), (1,)),
        ((0.2, 0.05 - 1e-9), (0, 0)),
        ((0.05, 0.2), (1, 1)),
        ((0.3, 0.1, 0.25), (1, 0, 1)),
    ],
)
def test_slices_and_spheres_give_the_same_weights(spacing, powers):
    rule = quadrature_rule("interpolated", 1.0, spacing)
    spheres = rule.table(BASIS, powers, centre=True)
    slices = sliced_table(BASIS, spacing, rule.reach, powers)
    np.testing.assert_allclose(slices, spheres, atol=2e-3 * abs(spheres).max())


@pytest.mark.parametrize("spacing", [(1 / 20, 1 / 600), (1 / 3, 1 / 60, 1 / 4)])
@pytest.mark.parametrize("power", [0, 1])
def test_a_very_fine_axis_integrates_a_polynomial_exactly(spacing, power):
    ndim = len(spacing)
    rule, powers = quadrature_rule("interpolated", 1.0, spacing), (power, *[0] * (ndim - 1))
    box = unfold(rule.table(BASIS, powers).sum(0), powers)  # the functions add up to φ = 1
    x = (np.arange(len(box)) - rule.reach[0]) * spacing[0]
    # ∫ e_x^power x^(2 − power) over the unit ball.
    sphere = 2 * math.pi ** (ndim / 2) / special.gamma(ndim / 2)
    exact = sphere / ndim / (ndim + 2 - power)
    assert x ** (2 - power) @ box.reshape(len(x), -1).sum(1) == pytest.approx(exact, rel=1e-6)


@pytest.mark.parametrize("name", ["riemann", "interpolated"])
def test_a_table_past_the_limit_is_refused_before_it_is_allocated(name):
    rule, basis = quadrature_rule(name, 1.0, (1 / 70000,)), Basis("bspline", 1.0, 4096)
    tracemalloc.start()
    for call in (lambda: rule.table(basis, (0,)), lambda: rule.weights(basis)):
        with pytest.raises(ValueError, match="stencil weights exceed"):
            call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e7
