"""The compiled loops that build and multiply sparse matrices. `sparse` has their twins."""

# mypy: disable-error-code="no-untyped-def"

import numpy as np
from numpy import uint32

from torch_semiparam.core.loops import add_row, compiled

_NUMBERS = "i4[::1]"


@compiled(f"{_NUMBERS}, {_NUMBERS}, i8, {_NUMBERS}, {_NUMBERS}, {_NUMBERS}")
def place_entries(row, column, columns, places, indices, pointers):
    """Fill the arrays of a `Pattern`, by a counting sort on the columns. ``pointers`` are 0."""
    starts, order = np.zeros(columns + 1, np.uint32), np.empty(len(row), np.uint32)
    for j in column:
        starts[uint32(j + 1)] += 1
    for j in range(columns):
        starts[j + 1] += starts[j]
    for entry in range(len(row)):
        j = uint32(column[entry])
        order[starts[j]] = entry
        starts[j] += 1
    # Taken by column, the entries that share a place follow one another within their row.
    counts, latest = pointers[1:], np.full(len(pointers) - 1, -1, np.int32)
    for entry in order:
        i, own = uint32(row[entry]), column[entry]
        counts[i] += latest[i] != own
        latest[i], places[entry] = own, counts[i] - 1
    for i in range(len(counts)):
        pointers[i + 1] += pointers[i]
    for entry in range(len(row)):
        places[entry] += pointers[uint32(row[entry])]
        indices[uint32(places[entry])] = column[entry]


@compiled(f"{_NUMBERS}, {_NUMBERS}, b1[::1], b1[::1], i8[::1]")
def link_rows(indices, pointers, rows, columns, roots):
    """Do `linked_rows` by union and find (Tarjan, 1975). ``roots`` start as the rows' numbers."""
    owners = np.full(len(columns), -1, np.int32)  # the first row that has each column
    for i in range(len(roots)):
        for j in indices[pointers[i] : pointers[i + rows[i]]]:
            if not columns[uint32(j)]:
                continue
            other = owners[uint32(j)]
            if other < 0:
                owners[uint32(j)] = i
                continue
            while roots[other] != other:
                roots[other] = roots[roots[other]]
                other = roots[other]
            # The least row of a group is its root, and row i always points straight at it.
            own = roots[i]
            roots[own] = roots[other] = roots[i] = min(own, other)
    for i in range(len(roots)):
        roots[i] = roots[roots[i]]


@compiled(f"f8[::1], {_NUMBERS}, {_NUMBERS}, b1, f8[:, ::1], f8[:, ::1]")
def add_product(data, indices, pointers, by_row, vectors, out):
    """Add a compressed matrix times ``vectors``, whose number is a multiple of 4, to ``out``."""
    for i in range(len(pointers) - 1):
        for entry in range(uint32(pointers[i]), uint32(pointers[i + 1])):
            j = indices[entry]
            add_row(out, i if by_row else j, vectors, j if by_row else i, data[entry])
