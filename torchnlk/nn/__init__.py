"""Applying a stencil; the layer; networks built from it."""

from torchnlk.nn.calibration import calibrate, rkhs_penalty
from torchnlk.nn.fno import fno_conv
from torchnlk.nn.layer import NonlocalLayer
from torchnlk.nn.operator import NonlocalOperator

__all__ = ["NonlocalLayer", "NonlocalOperator", "calibrate", "fno_conv", "rkhs_penalty"]
