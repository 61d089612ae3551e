"""Two real processes against one. Run as a script, this file is one of the two."""

import os
import subprocess
import sys
from multiprocessing.reduction import ForkingPickler
from pathlib import Path

import lightning
import pytest
import torch
from torch.utils.data import BatchSampler, DataLoader, DistributedSampler, TensorDataset

import torchnlk as nlk
from experiments.distributed_fit import fit_together
from tests.training.problems import short_run

pytestmark = short_run

RADII = torch.linspace(0.1, 1, 10)


def train(name, processes):
    """Five samples, so that one of two shards is padded, in batches that cover the same samples."""
    torch.manual_seed(0)
    u = torch.randn(5, 1, 40, dtype=torch.float64).cumsum(-1) / 4
    f = u.roll(2, -1) + u.roll(-2, -1) - 2 * u + 0.1 * torch.randn_like(u)
    if name == "layer":
        model, strength, batch_size = nlk.NonlocalLayer(horizon=1.0, num_basis=6), None, 2
    else:
        model = nlk.NonlocalOperator(1, 1, horizon=1.0, ndim=1, hidden_channels=4, n_layers=2)
        strength, batch_size = 1e-12, 6
    module = nlk.OperatorRegression(model.double(), dx=0.1, strength=strength)
    trainer = lightning.Trainer(
        accelerator="cpu",
        devices=processes,
        strategy="ddp" if processes > 1 else "auto",
        use_distributed_sampler=name != "layer",
        max_epochs=4,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
    )
    samples, size = TensorDataset(u, f), batch_size // processes
    shard = DistributedSampler(samples, processes, trainer.global_rank)
    nested = DataLoader(samples, batch_sampler=BatchSampler(shard, size, drop_last=False))
    loaders = (nested, nested) if name == "layer" else (DataLoader(samples, size),) * 2
    trainer.fit(module, *loaders)
    layers = [m for m in model.modules() if isinstance(m, nlk.NonlocalLayer)]
    return {
        "strength": torch.tensor(module.strength, dtype=torch.float64).log(),
        "kernels": [layer.kernel(RADII).detach() for layer in layers],
        "penalty": nlk.rkhs_penalty(model).detach().log(),
        "metrics": {key: trainer.callback_metrics[key] for key in ("train_loss", "val_error")},
    }


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ddp")
    environment = os.environ | {
        "PYTHONPATH": str(Path(__file__).parents[2]),
        "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
    }
    command = [sys.executable, __file__, folder]
    workers = [subprocess.Popen(command, env=environment | {"LOCAL_RANK": n}) for n in "01"]
    try:
        assert [worker.wait(timeout=240) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
    return [torch.load(folder / f"{rank}.pt", weights_only=True) for rank in "01"]


def test_two_processes_give_the_results_of_one(ranks):
    problem = nlk.datasets.synthetic("gaussian", 0.1, nsr=0.1, samples=5)
    fit = nlk.fit_kernel(problem.u, problem.f, dx=problem.dx, horizon=problem.horizon)
    alone = {name: train(name, 1) for name in ("layer", "operator")}
    for together in ranks:
        torch.testing.assert_close(together.pop("fit"), fit.kernel(10 * RADII), rtol=0, atol=1e-6)
        torch.testing.assert_close(together, alone, rtol=1e-5, atol=1e-7)


def test_the_strength_chosen_in_a_spawned_process_reaches_the_main_one(trainer):
    module = nlk.OperatorRegression(nlk.NonlocalLayer(horizon=1.0, num_basis=6), dx=0.1)
    spawned = ForkingPickler.loads(ForkingPickler.dumps(module))  # as "ddp_spawn" sends it
    trainer(max_epochs=1).fit(spawned, DataLoader(TensorDataset(*torch.randn(2, 3, 1, 40))))
    assert module.strength == spawned.strength > 0


if __name__ == "__main__":
    folder, rank = Path(sys.argv[1]), int(os.environ["LOCAL_RANK"])
    # Meeting through a file opens no port but gloo's own, which is on loopback.
    meeting = (folder / "meeting").as_uri()
    torch.distributed.init_process_group("gloo", meeting, rank=rank, world_size=2)
    results = {name: train(name, 2) for name in ("layer", "operator")}
    torch.save(results | {"fit": fit_together().kernel(10 * RADII)}, folder / f"{rank}.pt")
    torch.distributed.destroy_process_group()
