import warnings
from dataclasses import replace

import numpy as np
import pytest

import torchnlk as nlk
from experiments.battery import plates
from tests.oracles import pairwise_sum
from tests.report.fits import blind, crystal, decay, fitted, of_terms, trajectory
from torchnlk.diagnostics.branches import branches
from torchnlk.diagnostics.verdict.wording import percent, with_band
from torchnlk.fitting.summary import compare, summarize


def verdict(fit, **options):
    """The (headline, tone) of the whole and of each finding, by topic."""
    whole = summarize(fit, **options)["verdict"]
    return {part["topic"]: (part["headline"], part["tone"]) for part in (whole, *whole["findings"])}


def test_a_sound_fit_is_called_sound_and_the_held_out_residual_leads():
    fit = fitted()
    summary = summarize(fit, truth=lambda r: 1)
    assert summary["explained"] == pytest.approx(1 - 0.05**2, abs=1e-3)
    assert summary["identified_radii"] == [pytest.approx([0.1, 0.4])]
    assert summary["error"] < summary["band"] < 0.2
    whole, first, *_ = verdict(fit).values()
    assert (whole, first) == (
        (f"Sound: φ is known to {percent(summary['band'])}", "good"),
        (f"{percent(fit.held_out)} residual", "good"),
    )


def test_a_wide_band_is_not_called_sound():
    fit = fitted()
    wide = replace(fit.solution, posterior=fit.solution.posterior * 0.55 / summarize(fit)["band"])
    headline, tone = verdict(replace(fit, solution=wide))["Verdict"]
    assert headline.startswith("Rough: φ is known only to") and tone == "neutral"


@pytest.mark.parametrize("error", [4e21, np.inf, np.nan])
def test_a_diverged_forecast_is_said_to_diverge(error):
    fit = trajectory(1)
    frames = replace(fit.diagnostics.frames, error=fit.diagnostics.frames.error + error)
    said = verdict(replace(fit, diagnostics=replace(fit.diagnostics, frames=frames)))
    assert said["Forecast"] == ("Diverges", "doubt") and said["Verdict"][1] == "doubt"


def test_each_fault_shows_in_the_verdict():
    warned = verdict(replace(fitted(), warnings=("Cut off.",)))
    assert warned["Verdict"] == warned["Identified"] == ("In doubt", "doubt")
    assert verdict(blind())["Identified"] == ("Nowhere", "doubt")
    assert verdict(blind())["Verdict"][1] == "doubt"
    assert verdict(fitted(sign=-1))["Stability"][0] == "Unstable"
    assert verdict(replace(fitted(sign=-1), order=2))["Verdict"][0] == "Fits, but is unstable"
    old = verdict(replace(fitted(), held_out=None))
    assert old["Verdict"][1] == "neutral" and "Own data" in old and "Held out" not in old


@pytest.mark.filterwarnings("ignore::torchnlk.KernelWarning")
def test_a_fit_that_explains_little_is_never_called_identified():
    random = np.random.default_rng(0)
    u = random.standard_normal((8, 2000))
    f = np.roll(u, 1, 1) + np.roll(u, -1, 1) - 2 * u + 14 * random.standard_normal(u.shape)
    fit = nlk.fit_kernel(u, f, dx=1, horizon=3, noise_u=0)
    assert 0.02 < summarize(fit)["explained"] < 0.04
    for said in (fit, replace(fit, warnings=())):
        assert verdict(said)["Verdict"][1] == verdict(said)["Identified"][1] == "doubt"
        assert "100% of" not in str(said)


def test_other_data_is_a_warning_only_if_its_residual_is_far_higher():
    fit = fitted()
    assert verdict(fit, validation=1.3 * fit.held_out)["Verdict"] == verdict(fit)["Verdict"]
    assert verdict(fit, validation=3.86)["Other data"] == ("386% residual", "doubt")
    assert "far above" in summarize(fit, validation=3.86)["warnings"][0]
    assert not summarize(replace(fit, held_out=1e-9), validation=1e-6)["warnings"]


def test_the_printout_suits_any_stream():
    fit = replace(crystal(("氯", "Na")), warnings=("λ ≤ ‖φ‖² \x1b[0m \udcff 核",))
    assert str(fit) == repr(fit) == fit.summary() and str(fit).isascii()
    assert r"lambda <= |phi|^2 \x1b[0m" in str(fit)


def test_a_crystal_is_identified_at_its_shells_and_has_two_speeds():
    summary = summarize(crystal(), truth={"bond": lambda r: r**-2})
    assert summary["shells"] == pytest.approx([1, 2**0.5, 2])
    assert summary["error"] < 0.02
    speeds = summary["wave_speeds"]  # c² = ½ Σ φ ξ_x² e_a²
    assert speeds == pytest.approx({"longitudinal": 2.5**0.5, "transverse": 0.5**0.5}, rel=0.05)
    assert verdict(crystal())["Wave speeds"][0].startswith(f"{speeds['longitudinal']:.4g}, ")


def test_the_equation_shows_its_local_terms():
    assert "f = L[u] - " in str(of_terms("difference", "drift"))
    assert "u_t = L[u]" in str(trajectory(1)) and "in u, corrected" in str(trajectory(1))


def test_the_decay_and_the_diffusivity_match_the_exact_ones():
    fit, k = trajectory(1), np.linspace(1, 12, 12)
    (branch,) = branches(fit.operator(), fit.solution, k)
    assert (abs(branch.value - decay(k)) < 4 * branch.std).all()
    assert (branch.std < 0.02 * branch.value).all()
    assert summarize(fit)["diffusivity"] == pytest.approx(decay(0.01) / 1e-4, rel=0.03)


def test_the_branches_on_a_cloud_are_those_of_the_crystal():
    fit, k = crystal(), np.array([0.3, 1.0])
    along, across = branches(fit.operator(), fit.solution, k)
    assert along.value == pytest.approx(3 * (1 - np.cos(k)) + (1 - np.cos(2 * k)) / 2, rel=0.03)
    assert across.value == pytest.approx(1 - np.cos(k), rel=0.1)


def test_only_kernels_of_one_kind_have_a_distance():
    fits = {"a": fitted(), "b": fitted(sign=-1), "c": fitted(grid=(20, 16), sign=-1)}
    distances = [own["distance"] for own in compare(fits | {"d": of_terms("convolution")})]
    assert distances == [0, pytest.approx(2, abs=0.05), None, None]


def test_numbers_keep_the_digits_that_mean_something():
    shares = [1.0, 0.9999999, 0.5, 0.0123, 1e-9, 0.0, None]
    expected = ["100%", "99.99%", "50%", "1.2%", "under 0.001%", "0%", "n/a"]
    assert list(map(percent, shares)) == expected
    pairs = [(0.15, 0.00432), (-1234.5, 250), (2.5e-6, 1e-7), (-1e-9, 0.1), (2.0, None)]
    expected = ["0.1500 ± 0.0043", "−1230 ± 250", "(2.50 ± 0.10)e−6", "0.00 ± 0.10", "2"]
    assert [with_band(*pair) for pair in pairs] == expected


def test_a_fit_that_does_not_fix_the_kernel_says_what_it_does_fix():
    x, t = 0.1 * np.arange(200), 0.1 * np.arange(40)[:, None]
    u = np.exp(-0.3 * (np.pi / 10) ** 2 * t) * np.sin(np.pi * x / 10)  # one wave, with D = 0.3
    u += 1e-3 * np.random.default_rng(0).standard_normal(u.shape)
    with warnings.catch_warnings(action="ignore", category=nlk.KernelWarning):
        fit = nlk.fit_trajectories(u, dt=0.1, dx=0.1, horizon=0.8, boundary="periodic", order=1)
    assert summarize(fit)["diffusivity"] == pytest.approx(0.3, rel=0.02)
    assert verdict(replace(fit, warnings=()))["Verdict"][0].startswith(
        "The diffusivity is known to"
    )
    said = summarize(replace(fit, warnings=("Cut off.",)))["verdict"]
    assert said["tone"] == "doubt" and "would determine the diffusivity to" in str(said)


def test_a_local_material_is_headed_by_its_moduli():
    plate = plates.loaded(np.random.default_rng(0), plates.isotropic(0.3))
    noise = 0.02 * np.random.default_rng(1).standard_normal(plate.f.shape)
    fit = nlk.fit_kernel(plate.u, plate.f + noise, **plate.options)
    summary, said = summarize(fit), verdict(fit)
    assert summary["constants"]["E"] == pytest.approx(1, abs=0.01)
    assert summary["constants"]["nu"] == pytest.approx(0.3, abs=0.01)
    assert said["Verdict"][0].startswith("The moduli are known to")
    assert said["Moduli"][0].startswith("E = ") and "ν = 0." in said["Moduli"][0]


def test_an_anisotropic_solid_gets_its_stiffness_and_no_youngs_modulus():
    stiffness = plates.isotropic(0.3) + 2 * plates.fibres(0.5)
    plate = plates.loaded(np.random.default_rng(0), stiffness)
    fit = nlk.fit_kernel(plate.u, plate.f, harmonics=4, **plate.options)
    assert summarize(fit)["moduli"] == pytest.approx(stiffness, abs=0.05)
    assert "C13 = " in str(fit) and "E = " not in str(fit)


def test_a_drift_alone_has_no_diffusivity():
    assert summarize(replace(of_terms("drift"), order=1))["diffusivity"] is None
    assert summarize(replace(of_terms("difference", "drift"), order=1))["diffusivity"] is not None


@pytest.mark.filterwarnings("ignore::torchnlk.KernelWarning")
def test_a_kernel_that_is_shrunk_to_nothing_keeps_the_band_of_its_diffusivity():
    random = np.random.default_rng(3)
    u = np.sin(np.linspace(0, 3, 40) + random.uniform(0, 6, (4, 1))) + random.normal(size=(4, 40))
    second = np.roll(u, 1, 1) + np.roll(u, -1, 1) - 2 * u
    f = u + 0.01 * second + 0.5 * random.normal(size=u.shape)
    fit = nlk.fit_kernel(u, f, dx=1, horizon=3, boundary="periodic", local="u", noise_u=0)
    summary = summarize(replace(fit, order=1))
    assert abs(summary["diffusivity"]) < 1e-3  # the evidence sees no kernel
    assert summary["diffusivity_band"] > 0.01


@pytest.mark.parametrize(("cells", "coarse"), [(3, True), (12, False)])
def test_a_kernel_of_a_few_cells_is_claimed_for_the_sum_alone(cells, coarse):
    rng = np.random.default_rng(0)
    u = rng.standard_normal((4, 1, 300))
    f = pairwise_sum(lambda r: 1.2 - r / cells, u, (1.0,), cells, "periodic")
    f = f + 0.01 * rng.standard_normal(u.shape)
    fit = nlk.fit_kernel(u, f, dx=1, ndim=1, horizon=cells, boundary="periodic")
    assert ("spans only a few cells" in " ".join(str(fit).split())) == coarse


@pytest.mark.parametrize("on_cloud", [False, True])
def test_harmonics_that_a_lattice_cannot_show_do_not_count_against_the_data(on_cloud):
    random, points = np.random.default_rng(0), np.argwhere(np.ones((12, 12)))
    where = {"dx": 1, "ndim": 2, "boundary": "periodic"}
    if on_cloud:
        where = {"cloud": nlk.PointCloud(points, cell=[12, 12])}

    def summary(u):
        u = u * np.ones((4, 12, 12))
        f = sum(np.roll(u, xi, (1, 2)) - u for xi in points - 2 if xi @ xi <= 5)
        f = f + 1e-3 * random.standard_normal(f.shape)
        pair = (field.reshape(4, -1) if on_cloud else field for field in (u, f))
        return summarize(nlk.fit_kernel(*pair, horizon=2.3, harmonics=2, noise_u=0, **where))

    rich = summary(random.standard_normal((4, 12, 12)))
    assert rich["identified"] == 1 and rich["verdict"]["headline"].startswith("Sound")
    stripes = summary(random.standard_normal((4, 12, 1)))
    assert stripes["identified"] < 0.9
