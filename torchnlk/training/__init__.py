"""Training under Lightning, and watching it in TensorBoard."""

from torchnlk.training.data import OperatorDataModule
from torchnlk.training.module import OperatorRegression
from torchnlk.training.monitor import KernelMonitor

__all__ = ["KernelMonitor", "OperatorDataModule", "OperatorRegression"]
