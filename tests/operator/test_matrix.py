from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.nn.test_contract import CLOUDS, case
from tests.oracles import BOUNDARIES

LINEAR = ("difference", "bond", "shear", "drift", "convolution")


@pytest.mark.parametrize("where", BOUNDARIES + CLOUDS)
@pytest.mark.parametrize(("ndim", "options"), [(1, {"groups": 2}), (2, {}), (3, {})], ids=str)
def test_the_matrix_is_the_operator(where, ndim, options, monkeypatch):
    monkeypatch.setattr("torchnlk.geometry.cloud._BLOCK", 100)
    monkeypatch.setattr("torchnlk.operator.bonds._BLOCK", 1000)
    layer, u, dx, _ = case(LINEAR, where, ndim, **options)
    material = 0.5 + torch.rand(1, 1, *u.shape[2:]).double()
    plain = layer.requires_grad_(False).operator(dx)
    for operator in (plain, replace(plain, local={"u": -0.7}, material=material)):
        ours = operator.matrix(u.shape[2:]) @ u.flatten(1).T.numpy()
        np.testing.assert_allclose(ours.T, operator.apply(u).flatten(1), atol=1e-10)


def test_a_nonlinear_term_has_no_matrix():
    layer, u, dx, _ = case(("mean_field",), "free", 1)
    with pytest.raises(ValueError, match="nonlinear"):
        layer.operator(dx).matrix(u.shape[2:])


@pytest.mark.filterwarnings("ignore:Attempted to insert a get_attr")  # torch's, from linearize
@pytest.mark.parametrize("where", ["open", "free"])
@pytest.mark.parametrize("trained", [False, True])
def test_every_way_to_a_jacobian_of_a_bound_operator_gives_the_matrix(where, trained):
    layer, u, dx, _ = case(("difference", "drift"), where, 1, channels=(2, 2))
    u, dense = u[:1], torch.tensor(layer.operator(dx).matrix(u.shape[2:]).toarray())

    def bound():  # anew each time, so that the transform meets the first call
        return layer.requires_grad_(trained).bind(u.shape[2:], dx)

    assert_close(torch.func.jacrev(bound())(u).reshape_as(dense), dense)
    assert_close(torch.func.jacfwd(bound())(u).reshape_as(dense), dense)
    for strategy in ("reverse-mode", "forward-mode"):
        found = torch.autograd.functional.jacobian(bound(), u, vectorize=True, strategy=strategy)
        assert_close(found.reshape(dense.shape), dense)
    assert_close(torch.func.linearize(bound(), u)[1](u).flatten(), dense @ u.flatten())


@pytest.mark.parametrize("where", ["open", "free", "periodic"])
def test_a_bound_operator_ignores_autocast(where):
    layer, u, dx, _ = case(("difference",), where, 2, channels=(5, 5))
    layer, smooth = layer.float(), 100 + u.float()
    expected = layer(smooth, dx)
    with torch.autocast("cpu", torch.bfloat16):
        assert_close(layer.bind(u.shape[2:], dx)(smooth), expected)
