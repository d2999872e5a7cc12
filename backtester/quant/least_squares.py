"""The smile fit's linear algebra: scipy's routines, and the same as loops for compiling."""

import math

import numpy as np

from backtester.quant import scipy_routines
from backtester.quant.arrays import Array
from backtester.quant.kernels import compilable, compiled_as

_MOST_STEPS = 50  # for each unknown


def _substitute_forwards(lower: Array, goal: Array) -> Array:
    solution = np.empty(len(goal))
    for row in range(len(goal)):
        left = goal[row]
        for column in range(row):
            left -= lower[row, column] * solution[column]
        solution[row] = left / lower[row, row]
    return solution


@compiled_as(_substitute_forwards)
def solve_lower(lower: Array, goal: Array) -> Array:
    """The x for which Lx = `goal`, where L is lower triangular."""
    return scipy_routines.solve_transposed(lower.T, goal)


def _by_rotations(matrix: Array, goal: Array) -> Array:
    """Lawson and Hanson (1974), chapter 23, but starting with every unknown free.

    The matrix is kept triangular, with the free unknowns first and the goal as its last column.
    So each solution is a substitution, and each gradient a sum over the rows that are left.
    """
    rows, count = matrix.shape
    rotated, unknowns = np.empty((rows, count + 1)), np.arange(count)
    for row in range(rows):
        for column in range(count + 1):
            rotated[row, column] = matrix[row, column] if column < count else goal[row]
    for column in range(count):
        for row in range(column + 1, rows):
            _rotate(rotated, column, row)
    free, solution = count, np.zeros(count)
    for _ in range(_MOST_STEPS * count):
        blocking = _move_towards(_substitute_backwards(rotated, free), solution, unknowns)
        if blocking >= 0:
            free -= 1
            for place in range(blocking, free):
                _swap_with_next(rotated, unknowns, place)
            continue
        steepest = _steepest(rotated, free)
        if steepest < 0:
            return solution
        for place in range(steepest - 1, free - 1, -1):
            _swap_with_next(rotated, unknowns, place)
        free += 1
    raise RuntimeError("Non-negative least squares did not converge.")


@compilable
def _move_towards(trial: Array, solution: Array, unknowns: np.ndarray) -> int:
    """As far as the bounds allow. Returns the column of the unknown that stops it, or -1."""
    share, blocking = 1.0, -1
    for place in range(len(trial)):
        now = solution[unknowns[place]]
        room = now / (now - trial[place]) if trial[place] < 0 else math.inf
        if room <= share:
            share, blocking = room, place
    for place in range(len(trial)):
        now = solution[unknowns[place]]
        moved = max(now + share * (trial[place] - now), 0.0)
        solution[unknowns[place]] = 0.0 if place == blocking else moved
    return blocking


@compilable
def _rotate(rotated: Array, pivot: int, row: int) -> None:
    """A Givens rotation of two rows, which clears `row` in the column of `pivot`."""
    top, below = rotated[pivot, pivot], rotated[row, pivot]
    if below:
        length = math.sqrt(top * top + below * below)
        cosine, sine = top / length, below / length
        for column in range(pivot, rotated.shape[1]):
            top, below = rotated[pivot, column], rotated[row, column]
            rotated[pivot, column] = cosine * top + sine * below
            rotated[row, column] = cosine * below - sine * top
        rotated[row, pivot] = 0.0


@compilable
def _swap_with_next(rotated: Array, unknowns: np.ndarray, place: int) -> None:
    after = place + 1
    unknowns[place], unknowns[after] = unknowns[after], unknowns[place]
    for row in range(after + 1):
        rotated[row, place], rotated[row, after] = rotated[row, after], rotated[row, place]
    _rotate(rotated, place, after)


@compilable
def _substitute_backwards(rotated: Array, free: int) -> Array:
    trial = np.empty(free)
    for row in range(free - 1, -1, -1):
        left = rotated[row, -1]
        for column in range(row + 1, free):
            left -= rotated[row, column] * trial[column]
        trial[row] = left / rotated[row, row]
    return trial


@compilable
def _steepest(rotated: Array, free: int) -> int:
    """The column of the fixed unknown that would help most if freed, or -1 if none would."""
    steepest, most = -1, 0.0
    for column in range(free, rotated.shape[1] - 1):
        gradient = size = 0.0
        for row in range(free, column + 1):
            term = rotated[row, column] * rotated[row, -1]
            gradient, size = gradient + term, size + abs(term)
        if gradient > max(most, 1e-12 * size):  # or its sign could be rounding
            steepest, most = column, gradient
    return steepest


@compiled_as(_by_rotations)
def solve_non_negative(matrix: Array, goal: Array) -> Array:
    """The x >= 0 that brings `matrix` @ x nearest to `goal`. The columns must be independent."""
    return scipy_routines.nnls(matrix, goal, _MOST_STEPS * matrix.shape[1])
