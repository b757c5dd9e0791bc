"""Vertices, rays and lines of polyhedra, against brute force."""

import itertools

import numpy as np
import pytest

from g2apm.core.errors import SizeError
from g2apm.geometry import cdd_adapter
from g2apm.geometry import skeleton as module
from g2apm.geometry.cells import cube
from g2apm.geometry.skeleton import skeleton

OCTAHEDRON = np.array([[1.0, *signs] for signs in itertools.product((-1, 1), repeat=3)])


def as_set(points):
    return {tuple(point) for point in np.round(points, 7) + 0.0}


def brute_force_vertices(rows):
    found = []
    for chosen in map(np.array, itertools.combinations(rows, rows.shape[1] - 1)):
        if abs(np.linalg.det(chosen[:, 1:])) > 1e-9:
            found.append(np.linalg.solve(chosen[:, 1:], -chosen[:, 0]))
    return as_set([point for point in found if (rows @ [1, *point] > -1e-9).all()])


@pytest.mark.parametrize("seed", range(25))
@pytest.mark.parametrize("largest_for_cdd", [module.MAX_DOUBLE_DESCRIPTION, 13])
def test_degenerate_and_rescaled_polyhedra(seed, largest_for_cdd, monkeypatch):
    monkeypatch.setattr(module, "MAX_DOUBLE_DESCRIPTION", largest_for_cdd)
    rng = np.random.default_rng(seed)
    rows = np.column_stack((rng.integers(0, 3, 9), rng.integers(-1, 2, (9, 3)))).astype(float)
    units = 10.0 ** rng.integers(-6, 7, 3)
    found = skeleton(rows * [1, *units] * 10.0 ** rng.integers(-6, 7, (9, 1)))
    assert as_set(found.points * units) == brute_force_vertices(rows)
    assert len(found.points) == len(as_set(found.points * units))


def test_rays_and_lines():
    found = skeleton(np.array([[5.0, 1, 0, 0], [0, -1, 0, 0], [10, 0, -1, 0]]))
    assert as_set(found.points) == {(-5, 10, 0), (0, 10, 0)}
    assert as_set(found.rays) == {(0, -1, 0)}
    assert as_set(np.abs(found.lines)) == {(0, 0, 1)}


def test_flat_empty_and_whole():
    assert as_set(skeleton(np.array([[1.0, -1, -1], [-1, 1, 1], [0, 1, 0], [0, 0, 1]])).points) == {
        (0, 1),
        (1, 0),
    }
    assert skeleton(np.array([[-1.0, 1], [0, -1]])).vertices == []
    whole = skeleton(np.zeros((0, 3)))
    assert (len(whole.vertices), len(whole.lines)) == (1, 2)


def test_a_wrong_proposal_is_repaired(monkeypatch):
    def faulty(rows):
        found = cdd_adapter.propose_generators(rows)
        return found._replace(points=np.vstack((found.points[:1] + 1e-8, [[9, 9, 9]], [[0, 0.1, 0]])))

    monkeypatch.setattr(module, "propose_generators", faulty)
    found = skeleton(OCTAHEDRON)
    assert as_set(found.points) == as_set(np.vstack((np.eye(3), -np.eye(3))))
    assert [len(vertex.edges) for vertex in found.vertices] == [4] * 6


def test_too_many_vertices():
    with pytest.raises(SizeError, match="more than 10 vertices"):
        skeleton(cube(5).planes, most=10)


def test_the_walk_pauses_at_every_vertex():
    pauses = []
    assert len(skeleton(cube(3).planes, pause=lambda: pauses.append(1)).vertices) == 8 <= len(pauses)
