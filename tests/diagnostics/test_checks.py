"""Each way to break the model is named, sound data raises nothing, and the band holds."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

import torchnlk as nlk
from experiments import family, plane_waves
from experiments.battery import cases, measure, plates, scenes
from tests.diagnostics.scenes import scene
from tests.fitting.quiet import quietly
from tests.oracles import distance, pairwise_sum
from torchnlk.datasets.synthetic import add_noise
from torchnlk.diagnostics.score_test import Refit, ScoreTest


def checks(fit):
    return [finding.check for finding in fit.diagnostics.findings]


PAIRS = [name for name, kind in cases.KINDS.items() if not kind.frames and "riemann" not in name]


@pytest.mark.parametrize("name", PAIRS)
def test_a_fault_is_named_and_sound_data_raises_nothing(name):
    kind = cases.KINDS[name]
    sizes = {2: (40, 5, 4), 3: (20, 4, 2)}.get(kind.ndim, (300, 20, 6))
    fit = quietly(measure.fitted, kind.make(scene(1, kind.ndim or 1, *sizes), 0.1))
    assert set(checks(fit)) & set(kind.causes) if kind.causes else not fit.warnings


def test_the_warning_is_issued_and_names_the_option(tmp_path):
    case = cases.plain(scene(), 0.05)
    with pytest.warns(nlk.KernelWarning, match=r'f holds about 0\.3 u\^2.*local="u\^2"'):
        fit = nlk.fit_kernel(case.u, case.f + 0.3 * case.u**2, **case.options)
    fit.save(tmp_path / "fit.pt")
    assert nlk.load(tmp_path / "fit.pt").diagnostics == fit.diagnostics
    mended = nlk.fit_kernel(case.u, case.f + 0.3 * case.u**2, local="u^2", **case.options)
    assert abs(mended.local["u^2"] - 0.3) < 4 * mended.diagnostics.local_std["u^2"] < 0.01


def test_fibres_along_an_axis_ask_for_harmonics_which_mend_the_fit():
    plate = plates.loaded(np.random.default_rng(0), plates.isotropic(0.3) + 2 * plates.fibres(0))
    with pytest.warns(nlk.KernelWarning, match="harmonics=4"):
        assert checks(measure.fitted(plate)) == ["direction"]
    assert measure.fitted(plate.changed(harmonics=4)).held_out < 0.01


def test_a_graded_plate_asks_for_its_material_which_mends_the_fit():
    material = 1 + 2 * np.indices((plates.SIDE,) * 2)[0] / plates.SIDE
    plate = plates.loaded(np.random.default_rng(0), plates.isotropic(0.3), material)
    with pytest.warns(nlk.KernelWarning, match="varies in space.*--material"):
        measure.fitted(plate)
    assert measure.fitted(plate.changed(material=material)).held_out < 0.01


def test_a_thin_body_is_told_its_boundary_and_never_valid():
    u = np.random.default_rng(0).standard_normal((4, 1, 40, 5))
    f = add_noise(pairwise_sum(lambda r: 1 / r, u, (1.0, 1.0), 3.01, "free"), 0.02, 0)
    (warning,) = quietly(
        nlk.fit_kernel, u, f, dx=1, ndim=2, horizon=3.01, boundary="zeros"
    ).warnings
    assert 'boundary="free"' in warning and "valid" not in warning


def test_an_accumulator_names_the_odd_sample_among_many():
    case = cases.plain(scene(samples=40, points=200), 0.05)
    case.f[29] *= 2
    accumulator = nlk.KernelAccumulator(**case.options)
    for start in range(0, 40, 7):
        accumulator.update(case.u[start : start + 7], case.f[start : start + 7])
    with pytest.warns(nlk.KernelWarning, match="sample 29 .* responds 2 times"):
        accumulator.fit()


@pytest.mark.parametrize("boundary", ["zeros", "free", "periodic", "valid"])
def test_a_large_grid_is_checked_on_a_window(boundary):
    large = scene(points=20_000, samples=2)
    u, true = large.fields(), boundary.replace("valid", "periodic")
    options = {"dx": large.dx, "ndim": 1, "horizon": 1.0, "boundary": boundary}
    f = add_noise(large.lattice_sum(u, scenes.difference, true), 0.05, 0)
    assert not nlk.fit_kernel(u, f, **options).warnings
    assert checks(quietly(nlk.fit_kernel, u, np.roll(f, 1, -1), **options))[0] in ("shift", "drift")


def test_the_test_keeps_its_level_under_correlated_noise_and_finds_a_real_gain():
    rng, found = np.random.default_rng(0), []
    for _ in range(30):
        design, column, noise = gaussian_filter1d(rng.standard_normal((3, 1, 4, 1000)), 5)
        for effect in (0, 0.6):
            refit = Refit.of(noise + effect * column, design[None], 1.0)
            found.append(ScoreTest(refit, column[None]).gain() is not None)
    # A test that took the noise for white would find a gain in about a third of the draws.
    assert sum(found[::2]) <= 1 and all(found[1::2])


def test_held_out_is_what_refitting_without_each_sample_gives():
    case = cases.plain(scene(samples=3, points=100), 0.3).changed(boundary="periodic")
    options = case.options | {"num_basis": 12, "regularizer": "l2", "noise_u": 0}
    fit, errors = nlk.fit_kernel(case.u, case.f, strength=1e-3, **options), 0
    for left in range(3):
        rest = np.arange(3) != left
        other = nlk.fit_kernel(case.u[rest], case.f[rest], strength=1.5e-3, **options)
        errors += np.square(other.predict(case.u[[left]]).numpy() - case.f[left]).sum()
    assert fit.held_out == pytest.approx(np.sqrt(errors / np.square(case.f).sum()))
    assert fit.held_out > fit.residual


def test_a_fit_that_explains_next_to_nothing_identifies_nothing():
    case = cases.plain(scene(points=4000), 6.0)
    with pytest.warns(nlk.KernelWarning, match="not explained by any kernel"):
        fit = measure.fitted(case)
    assert not fit.identified(fit.radii).any()


def test_slight_correlated_noise_in_u_does_not_ruin_the_kernel_in_silence():
    smooth = scene(points=800, cells=28, samples=8, inputs="smooth")
    case = cases.plain(smooth, 0.05)
    noise = 0.01 * scenes.smoothed(smooth.rng.standard_normal(case.u.shape), 1, 1)
    assert checks(quietly(measure.fitted, replace(case, u=case.u + noise))) == ["noise_u"]


def test_a_constant_kernel_in_three_dimensions_asks_for_the_interpolated_rule():
    u, f = plane_waves.PlaneWaves(3, 3, 6).pairs(family.KERNELS["constant"], 18)
    with pytest.warns(nlk.KernelWarning, match='quadrature="interpolated"'):
        nlk.fit_kernel(u, add_noise(f, 0.1, 0), dx=1 / 6, horizon=1, ndim=3, boundary="periodic")


def test_the_guard_says_when_it_flattens_a_peak_and_its_advice_helps():
    u = gaussian_filter1d(np.random.default_rng(0).standard_normal((6, 1, 400)), 6)
    f = pairwise_sum(lambda r: r**-2.0, u, (0.1,), 4.0, "zeros")
    with pytest.warns(nlk.KernelWarning, match="flattened a sharp peak.*adapt=False"):
        fit = nlk.fit_kernel(u, f, dx=0.1, ndim=1, horizon=4.0)
    assert abs(fit.kernel(0.1) - 100) < 2 * fit.kernel_std(0.1)
    plain = quietly(nlk.fit_kernel, u, f, dx=0.1, ndim=1, horizon=4.0, adapt=False)
    errors = [distance(each.kernel(fit.radii), fit.radii**-2, fit.rho) for each in (fit, plain)]
    assert errors[1] < errors[0] / 2


def test_the_excited_wavenumbers_are_those_of_u():
    line = scene(points=1000)
    u = line.filtered(line.rng.standard_normal((4, 1, 1000)), (line.k > 5) & (line.k < 20))
    f = add_noise(line.filtered(u, line.symbol()), 0.05, 0)
    fit = measure.fitted(line.case(u, f, boundary="periodic"))
    assert fit.excited == pytest.approx((5, 20), abs=1.1)


def test_sound_data_from_other_programs_raises_nothing(shared):
    plate, salt = (np.load(shared / "real" / f"{name}.npz") for name in ("plate", "nacl"))
    grid = {"dx": 1, "ndim": 2, "horizon": 3.01, "boundary": "free"}
    assert not nlk.fit_kernel(plate["u"], plate["f"], terms="bond", **grid).warnings
    assert checks(quietly(nlk.fit_kernel, plate["u"], plate["f"], **grid)) == ["bond"]
    cloud = nlk.PointCloud(salt["points"], cell=salt["cell"], species=salt["species"])
    u, f = (salt[name].swapaxes(1, 2) for name in "uf")
    assert not nlk.fit_kernel(u, f, cloud=cloud, terms="bond,shear", horizon=9.9).warnings
    # Bonds to images in the small cell can imitate the shear term, which is still the one to name.
    central = quietly(nlk.fit_kernel, u, f, cloud=cloud, terms="bond", horizon=9.9)
    assert checks(central) == ["bond"]
