"""The custom gradients, which only large tensors get, against finite differences."""

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

from torchnlk.operator.applying import fourier

MATRIX = torch.linspace(-1, 2, 20, dtype=torch.float64).view(4, 5).sin()
TRANSFORMS = {
    "even period": lambda u: fourier.real_fft(u, (6,)),
    "odd period": lambda u: fourier.real_fft(u, (5,)),
    "two axes": lambda u: fourier.real_fft(u, (7, 8)),
    "matrix": lambda u: fourier.axis_transform(u, MATRIX, False),
    "matrix, back": lambda u: fourier.axis_transform(u, MATRIX, True),
}


@pytest.mark.parametrize("transform", TRANSFORMS.values(), ids=TRANSFORMS)
def test_the_custom_gradient_is_right(transform, monkeypatch):
    monkeypatch.setattr(fourier, "_LARGE", 0)
    u = torch.randn(2, 4, 5, dtype=torch.float64, requires_grad=True)
    assert isinstance(transform(u).grad_fn, torch.autograd.function.BackwardCFunction)
    assert gradcheck(transform, u, check_forward_ad=True, check_batched_grad=True)
    assert gradgradcheck(transform, u)


@pytest.mark.parametrize("transform", TRANSFORMS.values(), ids=TRANSFORMS)
def test_gradients_for_each_sample_are_those_of_torch(transform, monkeypatch):
    by_sample = torch.vmap(torch.func.grad(lambda u: transform(u).abs().square().sum()))
    u = torch.randn(3, 2, 4, 5, dtype=torch.float64)
    expected = by_sample(u)
    monkeypatch.setattr(fourier, "_LARGE", 0)
    torch.testing.assert_close(by_sample(u), expected)
