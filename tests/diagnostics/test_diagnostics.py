import itertools

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

import torchnlk as nlk
from experiments import family
from tests.oracles import distance, pairwise_sum
from torchnlk.datasets.synthetic import add_noise

pytestmark = pytest.mark.filterwarnings("error::torchnlk.KernelWarning")

RNG = np.random.default_rng(0)
U = RNG.standard_normal((6, 1, 400)).cumsum(-1)
X = np.arange(256) * 2 * np.pi / 256


def response(kernel, support=2.0, nsr=0.05, u=U, dx=0.1, boundary="zeros"):
    return add_noise(pairwise_sum(kernel, u, (dx,) * (u.ndim - 2), support, boundary), nsr, 1)


def fit_1d(f, u=U, **options):
    return nlk.fit_kernel(u, f, **{"dx": 0.1, "ndim": 1} | options)


def test_a_sharp_horizon_is_found_in_noise_without_compact_support():
    assert 2.0 <= fit_1d(response(lambda r: 1.0)).horizon < 2.1


def test_the_horizon_with_channels_in_two_dimensions():
    u = RNG.standard_normal((3, 2, 40, 40))
    f = response(lambda r: np.array([[1 - r / 0.6, 1e3 * r]]) * [1, 1e-3], 0.6, u=u)
    assert 0.6 <= nlk.fit_kernel(u, f, dx=0.1, ndim=2).horizon < 0.75


@pytest.mark.parametrize("name", ["sine", "gaussian", "fractional"])
@pytest.mark.parametrize("nsr", [0, 0.5])
def test_the_papers_problems_need_no_horizon(name, nsr):
    data = nlk.datasets.synthetic(name, nsr=nsr)
    fit = nlk.fit_kernel(data.u, data.f, dx=data.dx)
    assert distance(fit.kernel(fit.radii), data.kernel(fit.radii), fit.rho) < 0.3


@pytest.mark.parametrize(
    ("u", "f", "cause"),
    [
        (U, RNG.standard_normal(U.shape), "no kernel explains"),
        (np.sin(X), -np.sin(X), "too few wavelengths"),
        (U, response(lambda r: 1.0, 30.0, nsr=0), "has not ended"),
    ],
)
def test_data_that_cannot_give_the_horizon_asks_for_it(u, f, cause):
    with pytest.raises(ValueError, match=f"{cause}.*Pass the horizon"):
        fit_1d(f, u)


def test_a_horizon_that_cuts_the_kernel_warns_and_an_exact_one_does_not():
    f = response(lambda r: 1.0)
    assert not fit_1d(f, horizon=2.0).warnings
    with pytest.warns(nlk.KernelWarning, match="cut the kernel off") as caught:
        fit = fit_1d(f, horizon=1.4)
    assert caught[0].filename == __file__
    assert "cut the kernel off" in fit.summary()


@pytest.mark.parametrize("f", [RNG.standard_normal(U.shape), U**2, np.gradient(U, axis=-1)])
def test_f_that_no_kernel_explains_warns(f):
    with pytest.warns(nlk.KernelWarning) as caught:
        fit_1d(f, horizon=2.0)
    assert any("not explained by any kernel" in str(w.message) for w in caught)


def test_a_choice_at_the_end_of_the_range_warns():
    with pytest.warns(nlk.KernelWarning, match="lower end of its range"):
        fit_1d(response(lambda r: 1.0, nsr=0), horizon=2.0, num_basis=5, selector="lcurve")


@pytest.mark.parametrize("options", [{}, {"num_basis": 12}])
def test_one_wavelength_identifies_nothing_and_the_band_says_so(options):
    u = np.sin(5 * X)[None, None]
    f = response(lambda r: 1 - r, 1.0, 0.01, u, X[1], "periodic")
    fit = fit_1d(f, u, dx=X[1], horizon=1.0, boundary="periodic", **options)
    assert fit.rank == 1
    assert fit.identified(fit.radii).double().mean() < 0.2
    assert (fit.kernel_std(fit.radii) > 0.15).all()
    rich = fit_1d(response(lambda r: 1 - r / 2), horizon=2.0, **options)
    assert rich.identified(rich.radii).all()
    assert (rich.kernel_std(rich.radii) < 0.15).double().mean() > 0.8


@pytest.mark.parametrize("power", [1, 1.5, 2])
def test_exact_data_keeps_a_singular_kernel(power):
    u = gaussian_filter1d(np.diff(U), 3)
    fit = fit_1d(response(lambda r: r**-power, 4.0, 0, u), u, horizon=4.0)
    assert distance(fit.kernel(fit.radii), fit.radii**-power, fit.rho) < 0.01


@pytest.fixture(scope="module")
def cases():
    return list(itertools.islice(family.cases(seed=7), 33))


@pytest.mark.filterwarnings("ignore::torchnlk.KernelWarning")
def test_the_band_covers_the_truth_about_as_often_as_it_says(cases):
    covered = []
    for seed, (case, nsr) in enumerate(itertools.product(cases, (0.1, 1))):
        fit = nlk.fit_kernel(case.u, add_noise(case.f, nsr, seed), dx=case.dx, horizon=case.horizon)
        error = np.abs(fit.kernel(fit.radii).numpy() - case.kernel(fit.radii.numpy()))
        covered.append(fit.rho.numpy() @ (error < 1.96 * fit.kernel_std(fit.radii).numpy()))
    assert 0.88 < np.mean(covered) < 0.99


@pytest.mark.filterwarnings("ignore::torchnlk.KernelWarning")
def test_a_small_cut_tail_in_exact_data_does_not_blow_up(cases):
    case = cases[0]
    fit = nlk.fit_kernel(case.u, case.f, dx=case.dx, horizon=0.85 * case.support)
    assert distance(fit.kernel(fit.radii), case.kernel(fit.radii.numpy()), fit.rho) < 0.1
