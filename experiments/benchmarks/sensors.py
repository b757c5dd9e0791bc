"""Sensor networks in the plane, at and past the largest size that the S-SOS paper solved."""

import numpy as np

import polymoment as pm
from experiments.benchmarks.harness import Row, in_fresh_process

MEMORY_GB = 4
# sensors, seeds, the share of the mean of local minima that the bound must reach
CASES = [(15, (0, 1, 2), 0.85), (20, (0, 1), 0.70)]
SAMPLES = 1_000
RESTARTED_SAMPLES, RESTARTS = 100, 10


def _network(sensors, seed):
    return pm.examples.sensor_network(sensors, 2, clusters=min(sensors, 9), seed=seed)


def _lower_bound(sensors, seed):
    return pm.solve(_network(sensors, seed), method="s-sos", samples=0).lower


def _local_minima(network, quick):
    """The mean from the true positions, the mean with random restarts too, and the latter's standard error.

    Noise can make a folded network fit better than the true one, so one start overstates the optimum.
    """
    minima = network.monte_carlo(20 if quick else SAMPLES, start=network.truth)[1]
    starts = [network.truth, *np.random.default_rng(0).uniform(-1, 1, (RESTARTS, *network.shape))]
    found = [network.monte_carlo(5 if quick else RESTARTED_SAMPLES, start, seed=1)[1] for start in starts]
    gains = found[0] - np.min(found, axis=0)
    error = np.sqrt(minima.var() / len(minima) + gains.var() / len(gains))
    return minima.mean(), minima.mean() - gains.mean(), error


def run(quick: bool) -> list[Row]:
    rows = []
    for sensors, seeds, target in [(4, (1,), None)] if quick else CASES:
        for seed in seeds:
            seconds, gigabytes, lower = in_fresh_process(_lower_bound, sensors, seed)
            from_truth, mean, error = _local_minima(_network(sensors, seed), quick)
            # A bound above the local minima would be wrong, and meets no target.
            met = target and bool(target * mean <= lower <= mean + 4 * error and gigabytes < MEMORY_GB)
            rows.append(
                Row(
                    f"{sensors} sensors in the plane, seed {seed}",
                    f"lower bound {lower:.4g} in {seconds:.3g} s, {gigabytes:.2f} GB",
                    f"mean of local minima {mean:.4g} +- {error:.1g} ({from_truth:.4g} without restarts)",
                    f"{lower / mean:.1%}",
                    f">= {target:.0%}, < {MEMORY_GB} GB" if target else "",
                    met,
                )
            )
    return rows
