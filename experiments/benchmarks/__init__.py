"""Speed and memory beside peers. Run them all with `python -m experiments.benchmarks`."""
