"""Run the paper's synthetic study, and write its tables and figures.

Finished jobs are kept in OUT/jobs, so an interrupted study continues where it stopped.
"""

from experiments import study
from experiments.paper import figures, method, tables
from experiments.paper.plan import QUICK, Plan


def main(argv: list[str] | None = None) -> None:
    args = study.arguments("paper", __doc__, argv)
    plan = QUICK if args.quick else Plan()
    results = study.run(plan.jobs(), args.out, uses=[method])
    study.publish(args.out, tables.tabulate(plan, results), figures.draw(plan, results))


if __name__ == "__main__":
    main()
