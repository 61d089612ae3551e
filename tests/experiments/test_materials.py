import pytest

pytest.importorskip("skfem")


def test_a_solid_fitted_to_finite_elements_has_their_moduli_and_bends_as_they_do():
    from experiments.materials import __main__ as study
    from experiments.materials import plates

    plate = plates.plate("isotropic", 36)
    fit = study.fitted(plate, terms="state", noise_u=0)
    assert max(float(error[:-1]) for error in study.errors(fit, plate)) < 2
    assert study.tip(fit) == pytest.approx(plates.cantilever(plate.moduli), rel=0.15)
