"""Sensor networks in the plane, at and past the largest size that the S-SOS paper solved."""

import numpy as np

import polymoment as pm
from experiments.benchmarks.harness import Row, in_fresh_process

MEMORY_GB, SECONDS = 4, 240
# sensors, seeds, the share of the mean of local minima that the bound must reach
CASES = [(15, (0, 1, 2), 0.85), (20, (0, 1), 0.70)]
SAMPLES = 600
RESTARTED_SAMPLES, RESTARTS = 300, 4


def _network(sensors, seed):
    return pm.examples.sensor_network(sensors, 2, clusters=min(sensors, 9), seed=seed)


def _lower_bound(sensors, seed, wanted):
    """Solve the relaxation on the whole noise space, and split that while the bound is below `wanted`."""

    def stop_if_enough(record):
        if record.x is not None and record.lower >= wanted:
            raise KeyboardInterrupt

    result = pm.solve(_network(sensors, seed), samples=0, time_limit=SECONDS, callback=stop_if_enough)
    return result.lower, result.history[-1].cells


def _local_minima(network, quick):
    """The mean from the true positions, the mean with restarts from better minima too, and the latter's standard error.

    Noise can make a folded network fit better than the true one, so one start overstates the optimum.
    """
    minima = network.monte_carlo(20 if quick else SAMPLES, start=network.truth)[1]
    points, values = network.monte_carlo(len(minima), start="random")
    better = np.flatnonzero(values < 0.99 * minima)[:RESTARTS]
    starts = [network.truth, *points[better]]
    found = [network.monte_carlo(5 if quick else RESTARTED_SAMPLES, start, seed=1)[1] for start in starts]
    gains = found[0] - np.min(found, axis=0)
    error = np.sqrt(minima.var() / len(minima) + gains.var() / len(gains))
    return minima.mean(), minima.mean() - gains.mean(), error


def run(quick: bool) -> list[Row]:
    rows = []
    for sensors, seeds, target in [(3, (0,), None)] if quick else CASES:
        for seed in seeds:
            from_truth, mean, error = _local_minima(_network(sensors, seed), quick)
            wanted = target * from_truth if target else -np.inf
            seconds, gigabytes, (lower, cells) = in_fresh_process(_lower_bound, sensors, seed, wanted)
            # A bound above the local minima would be wrong, and meets no target.
            met = target and bool(wanted <= lower <= mean + 4 * error and gigabytes < MEMORY_GB)
            rows.append(
                Row(
                    f"{sensors} sensors in the plane, seed {seed}",
                    f"lower bound {lower:.4g} on {cells} cell(s) in {seconds:.3g} s, {gigabytes:.2f} GB",
                    f"mean of local minima {from_truth:.4g}; with restarts {mean:.4g} +- {error:.1g}",
                    f"{lower / from_truth:.1%}; with restarts {lower / mean:.1%}",
                    f">= {target:.0%}, < {MEMORY_GB} GB" if target else "",
                    met,
                )
            )
    return rows
