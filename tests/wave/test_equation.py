from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.linalg import expm

import torchnlk as nlk
from torchnlk.wave.equation import Equation

TIMES = [0.0, 0.1, 0.35]
CLOUD = nlk.PointCloud(np.arange(8) ** 0.9, volumes=0.8, masses=np.linspace(1, 3, 8))
PLACES = [("periodic", 1.0), ("free", 1.0), ("valid", 1.0), ("free", CLOUD)]


def operator_on(boundary, dx, **local):
    layer = nlk.NonlocalLayer(horizon=2.0, num_basis=3, boundary=boundary).double()
    layer.set_kernel(lambda r: 3 - r)
    return replace(layer.requires_grad_(False).operator(dx), local=local)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(("boundary", "dx"), PLACES)
def test_fixed_steps_approach_the_matrix_exponential_at_fourth_order(boundary, dx, order):
    operator = operator_on(boundary, dx, u=-0.7)
    equation, u0 = Equation(operator, order, (8,)), torch.randn(1, 1, 8).double()
    matrix = np.zeros((8, 8))
    matrix[equation.moving] = operator.matrix((8,)).toarray()
    matrix /= CLOUD.masses[:, None] if dx is CLOUD else 1
    system = matrix if order == 1 else np.block([[0 * matrix, np.eye(8)], [matrix, 0 * matrix]])
    exact = expm(0.4 * system)[:8, :8] @ u0.flatten().numpy()
    coarse, fine = (
        np.linalg.norm(equation.run(u0, None, [0, 0.4], step)[0, 1].flatten().numpy() - exact)
        for step in (0.02, 0.01)
    )
    assert coarse / fine == pytest.approx(16, rel=0.15)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(("boundary", "dx"), PLACES)
def test_a_run_is_differentiable_in_both_modes(boundary, dx, order):
    operator = operator_on(boundary, dx)

    def frames(coefficients, local, u0):
        terms = dict(zip(("u^2", "u_t")[:order], local, strict=False))
        varied = replace(operator, coefficients=coefficients, local=terms)
        return Equation(varied, order, (8,)).run(u0, u0.flip(-1), TIMES, 0.2)

    point = operator.coefficients, -torch.rand(2).double(), torch.rand(2, 1, 8).double()
    forward, reverse = (
        transform(frames, (0, 1, 2))(*point) for transform in (torch.func.jacfwd, torch.func.jacrev)
    )
    torch.testing.assert_close(forward, reverse)
    assert torch.autograd.gradcheck(frames, [x.requires_grad_() for x in point], fast_mode=True)


@pytest.mark.parametrize("order", [1, 2])
def test_the_longest_step_is_stable_and_not_far_from_the_limit(order):
    equation, u0 = (
        Equation(operator_on("free", 1.0), order, (200,)),
        torch.randn(1, 1, 200).double(),
    )
    step = equation.longest_step(u0)
    safe, past = (equation.run(u0, None, [0, 100 * h], h)[0, 1].norm() for h in (step, 1.6 * step))
    assert safe < u0.norm() < past
