"""Sparse LU factors of a simplex basis, kept as a sequence of elementary column operations.

Bases of recourse problems are nearly triangular. Singletons are peeled off at no arithmetic cost,
and only the small nucleus that remains is eliminated. Indices are unsigned throughout, which spares
the compiled code a test for negative ones.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .lean_jit import inner_kernel

Floats = NDArray[np.float64]
Indices = NDArray[np.uint32]

MAX_UPDATES = 48
"""Pivots between two factorisations."""

NEGLIGIBLE = 1e-14
_SMALLEST_PIVOT = 1e-11
_PIVOT_THRESHOLD = 0.1


class Compressed(NamedTuple):
    """A sparse matrix by columns or by rows: line k holds entries start[k] to start[k + 1]."""

    start: Indices
    at: Indices
    value: Floats


class Factors(NamedTuple):
    """The inverse of a basis, as `size[0]` steps that hold `size[1]` entries in all.

    Step k multiplies component `row[k]` by `scale[k]`, then subtracts multiples of it from the
    components listed from `begin[k]` to `end[k]`.
    """

    size: Indices
    row: Indices
    scale: Floats
    begin: Indices
    end: Indices
    at: Indices
    value: Floats


class Scratch(NamedTuple):
    """Working arrays of one factorisation."""

    owner: Indices
    row_length: Indices
    row_count: Indices
    column_count: Indices
    row_members: Indices
    stack: Indices
    dense: Floats


def allocate(rows: Compressed) -> tuple[Factors, Scratch]:
    """Make room for the factors of any basis of the matrix with these rows."""
    m, entries = len(rows.start) - 1, len(rows.at)
    steps = 2 * m + MAX_UPDATES + 1
    room = entries + m * (min(m, 200) + MAX_UPDATES + 2)

    def indices(length: int) -> Indices:
        return np.zeros(length, np.uint32)

    factors = Factors(
        indices(2),
        indices(steps),
        np.zeros(steps),
        indices(steps),
        indices(steps),
        indices(room),
        np.zeros(room),
    )
    scratch = Scratch(
        indices(m), indices(m), indices(m), indices(m), indices(entries), indices(m + 1), np.zeros(m)
    )
    return factors, scratch


@inner_kernel
def forward(factors: Factors, vector: Floats) -> None:
    """Multiply a vector by the inverse of the basis, in place."""
    _, row, scale, begin, end, at, value = factors
    for step in range(factors.size[0]):
        pivot = vector[row[step]]
        if abs(pivot) > NEGLIGIBLE:
            pivot *= scale[step]
            vector[row[step]] = pivot
            for entry in range(begin[step], end[step]):
                vector[at[entry]] -= value[entry] * pivot


@inner_kernel
def backward(factors: Factors, vector: Floats) -> None:
    """Multiply a vector by the transposed inverse of the basis, in place."""
    _, row, scale, begin, end, at, value = factors
    last = factors.size[0] - 1
    for count in range(factors.size[0]):
        step = np.uint32(last - count)
        total = vector[row[step]]
        for entry in range(begin[step], end[step]):
            total -= value[entry] * vector[at[entry]]
        vector[row[step]] = total * scale[step]


@inner_kernel
def set_step(factors: Factors, step: int, row: int, scale: float, end: int) -> None:
    """Make a step of the entries written since the last one."""
    factors.row[step] = row
    factors.scale[step] = scale
    factors.begin[step] = factors.size[1]
    factors.end[step] = end
    factors.size[1] = end


@inner_kernel
def factorize(
    columns: Compressed, rows: Compressed, basic: Indices, factors: Factors, scratch: Scratch
) -> bool:
    """Factorise a basis, and reorder it so that `basic[i]` is the variable that row i solves for.

    The last m columns are the identity. Returns False if the basis is singular or fills in too much.
    """
    start, at, value = columns
    owner, row_length, row_count, column_count, members, stack, dense = scratch
    m = len(basic)
    free = len(start) - 1  # The owner of a row that has no pivot yet.
    first_slack = free - m
    for i in range(m):
        owner[i] = free
        row_count[i] = 0
        dense[i] = 0.0
    left = 0
    for k in range(m):
        j = basic[k]
        if j >= first_slack:
            owner[j - first_slack] = j
        else:
            basic[left] = j
            left += 1
    structurals = left
    height = 0
    for k in range(structurals):
        count = 0
        for entry in range(start[basic[k]], start[basic[k] + 1]):
            i = at[entry]
            if owner[i] == free:
                members[rows.start[i] + row_count[i]] = k
                row_count[i] += 1
                count += 1
        if count == 0:
            return False
        column_count[k] = count
        stack[height] = k
        height += count == 1

    # Steps of L fill the list from the front. Those of U, which apply in reverse, from the back.
    front, back = 0, 2 * m
    factors.size[1] = 0
    for by_rows in range(2):
        if by_rows:
            for i in range(m):
                row_length[i] = row_count[i]
                stack[height] = i
                height += (owner[i] == free) & (row_count[i] == 1)
        while height > 0:
            height -= 1
            k = np.int64(stack[height])
            if by_rows:
                if row_count[k] != 1:
                    return False
                member = np.int64(rows.start[k])
                while column_count[members[member]] == 0:
                    member += 1
                k = np.int64(members[member])
            elif column_count[k] != 1:
                return False
            j = basic[k]
            end = np.int64(factors.size[1])
            pivot_row, pivot = 0, 0.0
            target = np.int64(stack[height])
            for entry in range(start[j], start[j + 1]):
                i = at[entry]
                if (i == target) if by_rows else (owner[i] == free):
                    pivot_row, pivot = np.int64(i), value[entry]
                    continue
                factors.at[end] = i
                factors.value[end] = value[entry]
                end += 1
                if by_rows and owner[i] == free:
                    row_count[i] -= 1
                    stack[height] = i
                    height += row_count[i] == 1
            if abs(pivot) < _SMALLEST_PIVOT:
                return False
            owner[pivot_row] = j
            column_count[k] = 0
            left -= 1
            if by_rows:
                set_step(factors, front, pivot_row, 1.0 / pivot, end)
                front += 1
                continue
            back -= 1
            set_step(factors, back, pivot_row, 1.0 / pivot, end)
            first = rows.start[pivot_row]
            for member in range(first, first + row_count[pivot_row]):
                other = members[member]
                if column_count[other] > 0:
                    column_count[other] -= 1
                    if column_count[other] == 0:
                        return False
                    stack[height] = other
                    height += column_count[other] == 1

    if left > 0:
        front, back = _eliminate(columns, rows, basic, structurals, factors, scratch, front, back)
        if front < 0:
            return False
    for step in range(back, 2 * m):
        factors.row[front] = factors.row[step]
        factors.scale[front] = factors.scale[step]
        factors.begin[front] = factors.begin[step]
        factors.end[front] = factors.end[step]
        front += 1
    factors.size[0] = front
    for i in range(m):
        if owner[i] == free:
            return False
        basic[i] = owner[i]
    return True


@inner_kernel
def _eliminate(
    columns: Compressed,
    rows: Compressed,
    basic: Indices,
    structurals: int,
    factors: Factors,
    scratch: Scratch,
    front: int,
    back: int,
) -> tuple[int, int]:
    """Factorise the nucleus, sparsest column first. A negative `front` in return means failure."""
    start, at, value = columns
    owner, row_length, row_count, column_count, members, pending, dense = scratch
    m = len(basic)
    free = len(start) - 1
    first_step = front
    left = 0
    for k in range(structurals):
        pending[left] = k
        left += column_count[k] > 0
    while left > 0:
        end = np.int64(factors.size[1])
        if end + m * (MAX_UPDATES + 2) > len(factors.at):
            return -1, back
        best, fewest = 0, m + 1
        for place in range(left):
            if column_count[pending[place]] < fewest:
                best, fewest = place, np.int64(column_count[pending[place]])
        j = basic[pending[best]]
        left -= 1
        pending[best] = pending[left]

        # The column's pattern is gathered in the unused end of the entry list.
        pattern = len(factors.at) - m
        count = pattern
        for entry in range(start[j], start[j + 1]):
            i = at[entry]
            dense[i] = value[entry] + 1e-300
            factors.at[count] = i
            count += 1
            row_count[i] -= owner[i] == free
        for step in range(first_step, front):
            pivot = dense[factors.row[step]]
            if abs(pivot) > NEGLIGIBLE:
                pivot *= factors.scale[step]
                dense[factors.row[step]] = pivot
                for entry in range(factors.begin[step], factors.end[step]):
                    i = factors.at[entry]
                    if dense[i] == 0.0:
                        factors.at[count] = i
                        count += 1
                    dense[i] = (dense[i] - factors.value[entry] * pivot) + 1e-300

        largest = 0.0
        for place in range(pattern, count):
            i = factors.at[place]
            if owner[i] == free:
                largest = max(largest, abs(dense[i]))
            elif abs(dense[i]) > NEGLIGIBLE:
                factors.at[end] = i
                factors.value[end] = dense[i]
                end += 1
        if largest < _SMALLEST_PIVOT:
            return -1, back
        pivot_row, fewest = 0, m + 1
        for place in range(pattern, count):
            i = factors.at[place]
            sound = owner[i] == free and abs(dense[i]) >= _PIVOT_THRESHOLD * largest
            if sound and row_count[i] < fewest:
                pivot_row, fewest = np.int64(i), np.int64(row_count[i])
        if end > factors.size[1]:
            back -= 1
            set_step(factors, back, pivot_row, 1.0, end)
        owner[pivot_row] = j
        scale = 1.0 / dense[pivot_row]
        for place in range(pattern, count):
            i = factors.at[place]
            if owner[i] == free and abs(dense[i]) > NEGLIGIBLE:
                factors.at[end] = i
                factors.value[end] = dense[i]
                end += 1
            dense[i] = 0.0
        set_step(factors, front, pivot_row, scale, end)
        front += 1
        first = rows.start[pivot_row]
        for member in range(first, first + row_length[pivot_row]):
            column_count[members[member]] -= column_count[members[member]] > 0
    return front, back
