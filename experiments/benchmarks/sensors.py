"""Sensor networks in the plane, at and past the largest size that the S-SOS paper solved."""

import statistics

import polymoment as pm
from experiments.benchmarks.harness import Row, in_fresh_process

MEMORY_GB = 4
# sensors, seeds, the share of the mean of local minima that the bound must reach
CASES = [(15, (0, 1, 2), 0.85), (20, (0, 1), 0.70)]
SAMPLES = 1_000


def _network(sensors, seed):
    return pm.examples.sensor_network(sensors, 2, clusters=min(sensors, 9), seed=seed)


def _bracket(sensors, seed):
    result = pm.solve(_network(sensors, seed), method="s-sos", samples=0)
    return result.lower, result.upper


def run(quick: bool) -> list[Row]:
    rows = []
    for sensors, seeds, target in [(4, (1,), None)] if quick else CASES:
        for seed in seeds:
            seconds, gigabytes, (lower, upper) = in_fresh_process(_bracket, sensors, seed)
            network = _network(sensors, seed)
            minima = network.monte_carlo(50 if quick else SAMPLES, start=network.truth)[1]
            mean, error = minima.mean(), statistics.stdev(minima) / len(minima) ** 0.5
            # A bound above the local minima would be wrong, and meets no target.
            met = target and bool(target * mean <= lower <= mean + 4 * error and gigabytes < MEMORY_GB)
            rows.append(
                Row(
                    f"{sensors} sensors in the plane, seed {seed}",
                    f"[{lower:.4g}, {upper:.4g}] in {seconds:.3g} s, {gigabytes:.2f} GB",
                    f"mean of local minima from the true positions: {mean:.4g} +- {error:.1g}",
                    f"{lower / mean:.1%}",
                    f">= {target:.0%}, < {MEMORY_GB} GB" if target else "",
                    met,
                )
            )
    return rows
