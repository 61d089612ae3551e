"""Rebuild checkpoints/darcy.ckpt: a NonlocalOperator trained on generated Darcy flow at 16x16."""

import argparse
from pathlib import Path

import lightning

import torchnlk as nlk
from experiments.darcy.training import BATCH_SIZE, HORIZON, generated_problem, score


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/darcy.ckpt"))
    parser.add_argument("--quick", action="store_true", help="a tiny run that checks the script")
    args = parser.parse_args(argv)
    samples, tests, epochs = (3, 2, 1) if args.quick else (1000, 200, 40)
    problem = generated_problem(samples, tests)

    lightning.seed_everything(0, verbose=False)
    model = nlk.NonlocalOperator(1, 1, horizon=HORIZON, ndim=2)
    data = nlk.OperatorDataModule(*problem.train, batch_size=BATCH_SIZE)
    trainer = lightning.Trainer(
        max_epochs=epochs, accelerator="cpu", logger=False, enable_checkpointing=False
    )
    trainer.fit(nlk.OperatorRegression(model, dx=1 / 16), data)
    trainer.save_checkpoint(args.out, weights_only=True)
    coarse, fine = score(model, problem.test_16), score(model, problem.test_32)
    print(f"Wrote {args.out}. Test error {coarse:.4f} at 16x16 and {fine:.4f} at 32x32.")


if __name__ == "__main__":
    main()
