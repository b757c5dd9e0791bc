"""The cell kernel against Qhull: cut a cube four times, then find the cell's volume and centroid."""

import math
from functools import partial
from statistics import fmean

import numpy as np
from scipy.optimize import linprog
from scipy.spatial import ConvexHull, HalfspaceIntersection, QhullError

from g2apm.geometry.cells import cube

from .harness import speedup, timed

TARGETS = {6: 20, 7: 100}


def with_kernel(cuts):
    integrals = cube(cuts.shape[1] - 1).clip(cuts).volume_integrals()[0]
    return np.append(integrals[0], integrals[1:] / integrals[0])


def with_qhull(cuts):
    """The usual recipe: an interior point by LP, then the vertices, then a triangulated hull."""
    dimension = cuts.shape[1] - 1
    rows = np.vstack((cuts, cube(dimension).planes))
    reach = np.column_stack((-rows[:, 1:], np.linalg.norm(rows[:, 1:], axis=1)))
    centre = linprog([0] * dimension + [-1], reach, rows[:, 0], bounds=(None, None)).x[:-1]
    vertices = HalfspaceIntersection(-np.roll(rows, -1, axis=1), centre).intersections
    simplices = vertices[ConvexHull(vertices).simplices] - centre
    volumes = np.abs(np.linalg.det(simplices)) / math.factorial(dimension)
    return np.append(
        volumes.sum(), centre + volumes @ simplices.sum(axis=1) / volumes.sum() / (dimension + 1)
    )


def run(quick):
    rows = []
    for dimension in (3, 6) if quick else (3, 4, 5, 6, 7):
        rng, ours, theirs = np.random.default_rng(dimension), [], []
        while len(ours) < (3 if quick else 8):
            cuts = np.column_stack((rng.uniform(0, 1, 4), rng.normal(size=(4, dimension))))
            try:
                peer_seconds, expected = timed(partial(with_qhull, cuts), 1 if dimension > 6 else 3)
            except QhullError:  # it gives up on some cells, which are left out for both
                continue
            seconds, found = timed(partial(with_kernel, cuts), 5)
            # Qhull's triangulation of a merged facet can overlap itself, so the agreement is loose.
            np.testing.assert_allclose(found, expected, rtol=0.02, atol=0.02)
            ours.append(seconds)
            theirs.append(peer_seconds)
        case = f"One cell in {dimension} dimensions"
        rows.append(speedup(case, fmean(ours), "Qhull", fmean(theirs), TARGETS.get(dimension)))
    return rows
