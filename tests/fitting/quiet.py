"""A fit whose warnings are expected, in a test that still fails on those of its other fits."""

import warnings

import torchnlk as nlk


def quietly(fit, *args, **options):
    with warnings.catch_warnings(action="ignore", category=nlk.KernelWarning):
        return fit(*args, **options)
