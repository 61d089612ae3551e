import json
import pickle

import numpy as np
import pytest
import scipy.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torchnlk as nlk
from tests.oracles import BOUNDARIES, distance, loss, pairwise_sum, regression, splines
from torchnlk.datasets.synthetic import add_noise

pytestmark = pytest.mark.filterwarnings("error::torchnlk.KernelWarning")


def bell(r):
    return np.exp(-4 * np.asarray(r) ** 2)


def pairs(grid=(200,), channels=1, boundary="valid", nsr=0.05, samples=4, horizon=1.0, seed=0):
    """Rough u with dx = 0.1, and f by the pairwise sum with a kernel that differs by channel."""
    u = np.random.default_rng(seed).standard_normal((samples, channels, *grid)).cumsum(-1)
    mixing = np.arange(1, channels + 1)[None]
    f = pairwise_sum(lambda r: mixing * bell(r), u, (0.1,) * len(grid), horizon, boundary)
    return u, add_noise(f, nsr, seed + 1)


@pytest.mark.parametrize("regularizer", ["rkhs", "L2", "l2"])
def test_the_estimator_solves_the_papers_normal_equations(regularizer):
    u, f = pairs(channels=2)
    options = {"num_basis": 6, "regularizer": regularizer, "strength": 0.3}
    fit = nlk.fit_kernel(u, f, dx=0.1, horizon=1.0, ndim=1, **options)

    design, normal, metric = regression(u, (0.1,), 1.0, 6, "valid")
    values, vectors = scipy.linalg.eigh(normal, metric)
    norms = {"rkhs": np.linalg.inv(vectors * values @ vectors.T), "L2": metric, "l2": np.eye(12)}
    right = design.T @ f.ravel() * 0.1 / len(u)
    c = np.linalg.solve(normal + 0.3 * norms[regularizer], right)
    r = np.linspace(0, 1, 9)
    np.testing.assert_allclose(fit.kernel(r)[0], c.reshape(2, 6) @ splines(1.0, 6)(r).T, 1e-7)
    np.testing.assert_allclose(fit.eigenvalues, values[::-1], 1e-7)
    assert fit.residual == pytest.approx(distance(design @ c, f.ravel()))
    psi = fit.eigenfunctions(fit.radii)
    assert_close(torch.einsum("kcr,lcr,r->kl", psi, psi, fit.rho), torch.eye(12).double())


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("grid", [(90,), (20, 18), (15, 15, 16)])
@pytest.mark.parametrize("options", [{}, {"num_basis": 5, "quadrature": "interpolated"}])
def test_the_closed_form_minimizes_the_layers_own_loss(boundary, grid, options):
    u, f = map(torch.from_numpy, pairs(grid, 2, boundary.replace("valid", "zeros"), 0.5, 3, 0.4))
    fit = nlk.fit_kernel(u, f, dx=0.1, horizon=0.4, ndim=len(grid), boundary=boundary, **options)
    layer = fit.layer()
    if boundary == "valid":
        f = f[(..., *(slice(m, -m) for m in layer.reach(0.1)))]
    data_term = loss(layer, u, f, 0.1)
    pull, push = (
        torch.autograd.grad(t, layer.weight)[0] for t in (data_term, layer.rkhs_penalty())
    )
    assert (pull + fit.strength * push).norm() < 1e-4 * pull.norm()
    assert data_term.item() == pytest.approx(fit.loss)
    assert_close(layer.kernel(fit.radii), fit.kernel(fit.radii))


@pytest.mark.parametrize("basis", ["bspline", "bernstein", "cosine"])
@pytest.mark.parametrize("selector", ["evidence", "gcv"])
def test_each_basis_and_selector_recovers_the_kernel(basis, selector):
    u, f = pairs(nsr=0.02)
    fit = nlk.fit_kernel(u[:, 0], f[:, 0], dx=0.1, horizon=1.0, basis=basis, selector=selector)
    assert distance(fit.kernel(fit.radii), bell(fit.radii), fit.rho) < 0.05
    assert fit.noise == pytest.approx(0.02 * np.sqrt(np.mean(f**2)), rel=0.1)
    assert_close(fit.layer("zeros").kernel(fit.radii)[0, 0], fit.kernel(fit.radii))


@pytest.mark.parametrize("options", [{}, {"num_basis": 7}, {"num_basis": 10, "degree": 0}])
def test_exact_data_gives_the_exact_kernel(options):
    u, _ = pairs()
    f = pairwise_sum(lambda r: 2.0, u, (0.1,), 1.0, "valid")
    fit = nlk.fit_kernel(u, f, dx=0.1, horizon=1.0, ndim=1, **options)
    assert distance(fit.kernel(fit.radii), np.full(10, 2.0)) < 1e-5


@pytest.mark.parametrize(
    "options", [{"horizon": 1.0}, {}, {"horizon": 1.0, "selector": "gcv", "regularizer": "l2"}]
)
@pytest.mark.parametrize("scales", [(1e-6, 1e9, 1e-9), (1e6, 1e-9, 1e9), (1e6, 1e9, 1e9)])
def test_results_do_not_depend_on_units(options, scales):
    length, u_unit, f_unit = scales
    u, f = (a[:, 0] for a in pairs(boundary="zeros"))
    fit = nlk.fit_kernel(u, f, dx=0.1, **options)
    options = options | ({"horizon": length} if options else {})
    other = nlk.fit_kernel(u * u_unit, f * f_unit, dx=0.1 * length, **options)
    for name in ("kernel", "kernel_std"):
        rescaled = getattr(other, name)(fit.radii * length) * length * u_unit / f_unit
        assert distance(rescaled, getattr(fit, name)(fit.radii)) < 1e-6


@given(cuts=st.lists(st.integers(1, 5), max_size=3, unique=True))
def test_batches_and_merges_equal_one_pass(cuts):
    u, f = pairs(samples=6)
    whole = nlk.fit_kernel(u, f, dx=0.1, horizon=1.0, ndim=1, num_basis=6)
    first, second = (nlk.KernelAccumulator(dx=0.1, horizon=1.0) for _ in range(2))
    for index, batch in enumerate(zip(*(np.split(a, sorted(cuts)) for a in (u, f)), strict=True)):
        (first, second)[index % 2].update(*batch)
    assert_close(
        first.merge(second).fit(num_basis=6).kernel(whole.radii), whole.kernel(whole.radii)
    )
    assert first.samples == 6


def test_merging_keeps_sums_that_came_from_other_processes(monkeypatch):
    theirs = nlk.KernelAccumulator(dx=0.1, horizon=1.0).update(*pairs())
    sent = []

    def gather(everyone, own, group):
        sent.append(pickle.dumps(own))
        everyone[:] = [pickle.loads(sent[0]), None]

    monkeypatch.setattr(torch.distributed, "is_initialized", lambda: True)
    monkeypatch.setattr(torch.distributed, "get_world_size", lambda _: 2)
    monkeypatch.setattr(torch.distributed, "all_gather_object", gather)
    theirs.all_reduce()
    without_data = nlk.KernelAccumulator(dx=0.1, horizon=1.0).all_reduce()
    merged = nlk.KernelAccumulator(dx=0.1, horizon=1.0).merge(without_data)
    assert merged.samples == 4
    assert_close(merged.fit(num_basis=6).kernel(0.3), theirs.fit(num_basis=6).kernel(0.3))


def test_a_mask_drops_rows_of_the_regression():
    u, f = pairs(boundary="zeros")
    mask = np.random.default_rng(5).random(f.shape) < 0.6
    options = {"dx": 0.1, "horizon": 1.0, "ndim": 1, "boundary": "zeros", "num_basis": 5}
    design = regression(u, (0.1,), 1.0, 5, "zeros")[0]
    c = np.linalg.lstsq(design[mask.ravel()], f[mask])[0]
    for fit in (
        nlk.fit_kernel(u, np.where(mask, f, np.nan), mask=mask, strength=0, **options),
        nlk.fit_kernel(u, np.ma.array(f, mask=~mask), strength=0, **options),
    ):
        np.testing.assert_allclose(fit.kernel(fit.radii), splines(1.0, 5)(fit.radii) @ c, 1e-7)


def test_every_documented_shape_and_array_type_agrees():
    u, f = (a[0, 0] for a in pairs(boundary="zeros"))
    expected = nlk.fit_kernel(u, f, dx=0.1, horizon=1.0).kernel(0.3)
    assert expected.shape == ()
    for a, b, ndim in [
        (u[None], f[None], None),
        (torch.tensor(u, requires_grad=True)[None, None], f[None], 1),
        (u[::-1], f[::-1].astype(">f8"), None),
        (u.tolist(), f[10:-10], None),
    ]:
        assert_close(
            nlk.fit_kernel(a, b, dx=np.float64(0.1), horizon=1, ndim=ndim).kernel(0.3), expected
        )


def test_the_default_beats_the_authors_code_on_the_papers_cases(shared):
    ratios = []
    for name, errors in json.loads(
        (shared / "cases/dartr_errors.json").read_text(encoding="utf-8")
    ).items():
        case = np.load(shared / f"cases/{name}.npz")
        for nsr, theirs in errors.items():
            noisy = (add_noise(case["f"], float(nsr), seed) for seed in range(5))
            fits = (nlk.fit_kernel(case["u"], f, dx=0.05, horizon=case["horizon"]) for f in noisy)
            ours = np.median(
                [distance(f.kernel(case["r"]), case["phi"], case["rho"]) for f in fits]
            )
            assert ours < 0.35
            ratios.append(ours / theirs)
    assert np.exp(np.mean(np.log(ratios))) <= 0.7
    assert max(ratios) <= 1.25


def test_a_kernel_with_many_waves_gets_a_larger_basis():
    u = np.random.default_rng(0).standard_normal((4, 1, 3000))
    f = add_noise(pairwise_sum(lambda r: np.sin(9 * r), u, (0.1,), 30, "valid"), 0.1, 1)
    fit = nlk.fit_kernel(u, f, dx=0.1, horizon=30, ndim=1)
    assert distance(fit.kernel(fit.radii), np.sin(9 * fit.radii.numpy())) < 0.1


U, F = (a[:, 0] for a in pairs(boundary="zeros"))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"u": np.where(U > 3, np.nan, U)}, "u has NaN"),
        ({"f": np.where(F > 0, np.inf, F)}, "mask="),
        ({"f": F[:, 1:]}, r"\(4, 200\) and f has shape \(4, 199\)"),
        ({"f": F[:3]}, "differ in samples"),
        ({"u": U + 0j}, "complex"),
        ({"u": [[1, 2], [3]]}, "not an array of numbers"),
        ({"u": U[:0], "f": F[:0]}, "empty"),
        ({"u": U * 0 + 3.7}, "constant"),
        ({"u": U * 0 + 3.7, "boundary": "zeros", "horizon": None}, "constant"),
        ({"u": U * 0 + np.arange(200) * 0.3}, "straight line"),
        ({"f": F * 0}, "f is 0"),
        ({"u": U[:, None], "f": F[:, None]}, "Pass ndim"),
        ({"dx": 0}, "dx=0"),
        ({"horizon": -1}, "horizon=-1"),
        ({"horizon": 0.05}, "under one cell"),
        ({"horizon": 12}, "no interior points.*at most 9.9"),
        ({"horizon": 2000, "boundary": "zeros"}, "radii.*GB"),
        ({"num_basis": 10**6}, "basis functions.*GB"),
        ({"strength": -1}, "strength=-1"),
        ({"regularizer": "tv"}, "'rkhs', 'l2', 'L2'"),
        ({"mask": np.zeros(200, bool)}, "no point"),
        ({"mask": np.ones(7, bool)}, "shape of f"),
    ],
)
def test_bad_input_names_the_cause(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        nlk.fit_kernel(**{"u": U, "f": F, "dx": 0.1, "horizon": 1.0} | changes)


def test_the_accumulator_refuses_what_does_not_belong():
    accumulator = nlk.KernelAccumulator(dx=0.1, horizon=1.0)
    with pytest.raises(ValueError, match="update"):
        accumulator.fit()
    accumulator.update(U, F)
    with pytest.raises(ValueError, match="channels"):
        accumulator.update(*pairs(channels=2))
    with pytest.raises(ValueError, match="horizon"):
        accumulator.merge(nlk.KernelAccumulator(dx=0.1, horizon=2.0))
    assert accumulator.samples == 4


def test_assessing_a_layer_reports_its_kernel_and_loss():
    layer = nlk.NonlocalLayer(horizon=1.0, num_basis=6, dtype=torch.float64)
    fit = nlk.KernelAccumulator(dx=0.1, horizon=1.0, boundary="zeros").update(U, F).assess(layer)
    assert_close(fit.kernel(fit.radii), layer.kernel(fit.radii)[0, 0])
    u, f = (torch.from_numpy(a)[:, None] for a in (U, F))
    assert fit.loss == pytest.approx(loss(layer, u, f, 0.1).item())
