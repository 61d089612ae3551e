import numpy as np
import pytest
import scipy.stats
import torch

from torchnlk.solver import strength as selection
from torchnlk.solver.ridge import Ridge

RNG = np.random.default_rng(0)
DESIGN = np.linalg.qr(RNG.standard_normal((60, 12)))[0] * np.geomspace(1, 1e-5, 12)
TARGET = DESIGN @ RNG.standard_normal(12) + 1e-3 * RNG.standard_normal(60)
STRENGTHS = np.geomspace(1e-9, 1e-1, 7)


def ridge_for(target):
    gains, right = (DESIGN**2).sum(0), (DESIGN.T @ target)[:, None]
    return Ridge(torch.eye(12), gains, right, target @ target, len(target))


def solve(strength):
    return np.linalg.solve(DESIGN.T @ DESIGN + strength * np.eye(12), DESIGN.T)


def test_evidence_is_the_gaussian_likelihood_at_the_best_noise():
    def deviance(shape):
        variance = TARGET @ np.linalg.solve(shape, TARGET) / 60
        return -2 * scipy.stats.multivariate_normal(
            cov=scipy.stats.Covariance.from_cholesky(np.linalg.cholesky(variance * shape))
        ).logpdf(TARGET)

    expected = [
        deviance(np.eye(60) + DESIGN @ DESIGN.T / s) - deviance(np.eye(60)) for s in STRENGTHS
    ]
    np.testing.assert_allclose(selection.evidence(ridge_for(TARGET), STRENGTHS), expected, 1e-6)


def test_gcv_matches_the_hat_matrix():
    rests = [np.eye(60) - DESIGN @ solve(s) for s in STRENGTHS]
    expected = [
        np.sum((m @ TARGET) ** 2) / (np.trace(m) / 60) ** 2 / (TARGET @ TARGET) for m in rests
    ]
    np.testing.assert_allclose(np.exp(selection.gcv(ridge_for(TARGET), STRENGTHS)), expected, 1e-7)


@pytest.mark.parametrize("strength", STRENGTHS[1:])
def test_curvature_has_the_sign_and_value_of_finite_differences(strength):
    step = 1e-2
    solutions = [solve(strength * np.exp(k * step)) @ TARGET for k in (-1, 0, 1)]
    x = np.log([np.sum((DESIGN @ z - TARGET) ** 2) for z in solutions])
    y = np.log([z @ z for z in solutions])
    (x1, x2), (y1, y2) = (((v[2] - v[0]) / (2 * step), np.diff(v, 2)[0] / step**2) for v in (x, y))
    curvature = (x1 * y2 - x2 * y1) / (x1**2 + y1**2) ** 1.5
    ours = -selection.lcurve(ridge_for(TARGET), np.array([strength]))[0]
    assert ours == pytest.approx(curvature, rel=1e-3)


@pytest.mark.parametrize("selector", selection.SELECTORS)
def test_the_choice_is_near_the_noise_variance(selector):
    choice = selection.select(ridge_for(TARGET), selector)
    assert choice.end is None
    assert 1e-8 < choice.strength < 1e-4


@pytest.mark.parametrize("selector", selection.SELECTORS)
def test_a_loss_that_cancels_keeps_every_score_finite(selector):
    ridge = ridge_for(DESIGN @ np.ones(12))
    curve = selection.trace(ridge, selector, selection.select(ridge, selector).strength)
    assert np.isfinite([curve.score, np.log(curve.loss)]).all()
