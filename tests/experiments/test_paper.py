import numpy as np
import pytest

import torchnlk as nlk
from experiments.paper import measure, method
from experiments.paper.__main__ import main
from torchnlk.datasets.synthetic import synthetic


def test_the_quick_study_writes_every_figure_and_table(tmp_path):
    main(["--quick", "--out", str(tmp_path)])
    names = {"typical", "error", "loss", "rates", "pairs", "lcurves"}
    assert {path.name for path in tmp_path.glob("*.png")} == {f"paper-{n}.png" for n in names}
    tables = (tmp_path / "tables.md").read_text(encoding="utf-8")
    assert tables.count("## ") == 8
    assert "nan" not in tables


@pytest.mark.filterwarnings("ignore::torchnlk.KernelWarning")
@pytest.mark.parametrize("norm", ["l2", "L2", "rkhs"])
def test_draws_solved_together_match_separate_fits_of_least_loss(norm):
    problem = synthetic("gaussian", 0.2)
    draws = np.concatenate([measure.noisy(problem, nsr, 1) for nsr in (0.5, 2)])
    found = method.estimate(problem, draws)
    options = {"dx": 0.2, "horizon": problem.horizon, "selector": "lcurve", "regularizer": norm}
    for f, estimate in zip(draws, found.by_norm[norm], strict=True):
        same, *others = (
            nlk.fit_kernel(problem.u, f, num_basis=size, quadrature="riemann", **options)
            for size in (estimate.basis.size, 11, 34)  # 0.2 and 0.6 of the 57 radii
        )
        assert estimate.loss == pytest.approx(same.loss)
        assert estimate.loss <= min(other.loss for other in others) * (1 + 1e-9)
        np.testing.assert_allclose(estimate.kernel(found.radii), same.kernel(same.radii), atol=1e-7)


@pytest.mark.parametrize(("name", "end"), [("sine", 10), ("fractional", 6)])
def test_the_support_rule_needs_exact_data(name, end):
    assert method.support(synthetic(name, 0.2)) == pytest.approx(1.1 * end, abs=0.25)
    assert method.support(synthetic(name, 0.2, nsr=1e-3)) > 40


def test_the_other_readings_of_the_noise_have_their_deviations():
    problem = synthetic("sine", 0.2)
    rms = np.sqrt(np.mean(problem.f**2))
    norm = np.sqrt(np.trapezoid(problem.f**2, problem.x)).mean()
    for noise, deviation in [(measure.LITERAL, norm), (measure.SHRINKING, 0.2 * rms)]:
        added = measure.noisy(problem, noise, 20) - problem.f
        assert added.std() == pytest.approx(deviation, rel=0.02)
