from experiments.report import table
from experiments.runner import parse

VERDICTS = {None: "", True: "yes", False: "no"}

if __name__ == "__main__":
    arguments, topics = parse(
        "experiments.benchmarks", "Measure speed and memory beside peers, on an idle machine."
    )
    for name, module in topics.items():
        rows = [
            [r.case, r.ours, r.peer, r.figure, r.target, VERDICTS[r.met]] for r in module.run(arguments.quick)
        ]
        title = module.__doc__.splitlines()[0].rstrip(".")
        table(
            arguments.out / "benchmarks",
            name,
            title,
            ["Case", "Ours", "Peer", "Figure", "Target", "Met"],
            rows,
        )
