"""Evaluates expressions on NumPy arrays through CasADi's buffers, without conversions."""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from phsim.core.symbols import dense, nonzeros

Array: TypeAlias = NDArray[np.float64]

# Rows are evaluated in batches of this size, so that one mapped function serves any number.
_BATCH = 64


class _Call(threading.local):
    """A function with argument and result arrays of its own in each thread."""

    def __init__(self, function: ca.Function) -> None:
        self.argument = np.zeros(function.nnz_in(0))
        self.result = np.zeros(function.nnz_out(0))
        self._buffer, self.run = buffered(function, [self.argument], [self.result])


def buffered(
    function: ca.Function, arguments: Sequence[Array], results: Sequence[Array]
) -> tuple[object, Callable[[], None]]:
    """Return a buffer, which must be kept, and a call of `function` on contiguous arrays."""
    buffer: Any
    buffer, run = function.buffer()
    for attach, arrays in ((buffer.set_arg, arguments), (buffer.set_res, results)):
        for index, array in enumerate(arrays):
            if array.size:
                attach(index, array.reshape(-1).data)
    return buffer, run


class Formula:
    """A column of expressions of one column of symbols."""

    def __init__(self, expressions: ca.SX, symbols: ca.SX) -> None:
        self.expressions = dense(expressions)
        self.symbols = symbols
        self.size = expressions.numel()

    @cached_property
    def function(self) -> ca.Function:
        """The CasADi function from the symbols to the expressions."""
        return ca.Function("formula", [self.symbols], [self.expressions])

    @cached_property
    def _single(self) -> _Call:
        return _Call(self.function)

    @cached_property
    def _batch(self) -> _Call:
        return _Call(self.function.map(_BATCH))

    @cached_property
    def _forward(self) -> Formula:
        seed = ca.SX.sym("seed", self.symbols.numel())
        change = ca.jtimes(self.expressions, self.symbols, seed)
        return Formula(change, ca.vertcat(self.symbols, seed))

    def __call__(self, point: Array) -> Array:
        """Return the values at one point."""
        if not self.size:
            return np.zeros(0)
        call = self._single
        call.argument[:] = point
        call.run()
        return call.result.copy()

    def over(self, points: Array) -> Array:
        """Return a row of values for each row of `points`."""
        result = np.empty((len(points), self.size))
        if len(points) <= 8 or not self.size:
            for row, point in enumerate(points):
                result[row] = self(point)
            return result
        call = self._batch
        arguments, values = call.argument.reshape(_BATCH, -1), call.result.reshape(_BATCH, -1)
        for start in range(0, len(points), _BATCH):
            batch = points[start : start + _BATCH]
            arguments[: len(batch)] = batch
            call.run()
            result[start : start + len(batch)] = values[: len(batch)]
        return result

    def along(self, points: Array, directions: Array) -> Array:
        """Return the derivative at each row of `points` along that row of `directions`."""
        if not self.size:
            return np.zeros((len(points), 0))
        return self._forward.over(np.hstack([points, directions]))

    def tangents(self, point: Array, directions: Array) -> Array:
        """Return the derivative at one point along each row of `directions`."""
        if not len(directions):
            return np.zeros((0, self.size))
        return self.along(np.broadcast_to(point, directions.shape), directions)


class MatrixFormula:
    """A sparse matrix of expressions; `entries` gives its nonzeros, at `rows` and `columns`."""

    def __init__(self, matrix: ca.SX, symbols: ca.SX) -> None:
        self.shape = matrix.shape
        self.rows, self.columns = (np.array(i, dtype=int) for i in matrix.sparsity().get_triplet())
        self.entries = Formula(nonzeros(matrix), symbols)

    def dense(self, point: Array) -> Array:
        """Return the matrix at one point."""
        matrix = np.zeros(self.shape)
        matrix[self.rows, self.columns] = self.entries(point)
        return matrix

    def triplets(self, point: Array) -> list[tuple[int, int, float]]:
        """Return (row, column, value) for each nonzero at one point."""
        values = self.entries(point).tolist()
        return list(zip(self.rows.tolist(), self.columns.tolist(), values, strict=True))
