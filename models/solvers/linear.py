"""The linear system of an implicit step, factorised in every lane with that lane's own pivots."""

from collections.abc import Callable

from ..compiler.lanes import FLOAT, Array, Operand, Value, Variable
from .lane_state import LaneState


class ImplicitSystem:
    """(I - W J) x = b, for the Jacobian J and a diagonal W."""

    def __init__(self, lanes: LaneState) -> None:
        self._lanes, self._code, self._size = lanes, lanes.code, lanes.size
        self._matrix = lanes.code.array(lanes.size**2)
        self._pivots = lanes.code.array(lanes.size)

    def _row(self, i: Value) -> Array:
        return self._matrix.after(i * self._size)

    def factorise(self, t: Value, y: Array, weight: Callable[[int], Operand]) -> None:
        code, size, entries = self._code, self._size, self._lanes.jacobian
        for position in code.loop(size**2):
            self._matrix[position] = 0
        slopes = self._lanes.evaluate(list(entries.values()), t, y.__getitem__)
        for (i, j), slope in zip(entries, slopes, strict=True):
            # An infinite slope, as of sqrt at 0, is left out: the error estimate guards the step.
            self._matrix[i * size + j] = code.where(slope.finite(), slope * -1 * weight(i), 0)
        for i in code.loop(size):
            self._row(i)[i] = self._row(i)[i] + 1
        for k in code.loop(size):
            self._eliminate(k)

    def _eliminate(self, k: Value) -> None:
        code, size, top = self._code, self._size, self._row(k)
        largest, pivot = Variable(code, abs(top[k])), Variable(code, k.to(FLOAT))
        for i in code.loop(size, k + 1):
            larger = abs(self._row(i)[k]) > largest.value
            largest.set(abs(self._row(i)[k]), larger)
            pivot.set(i.to(FLOAT), larger)
        self._pivots[k] = pivot.value
        for i in code.loop(size, k + 1):
            chosen = pivot.value.equals(i.to(FLOAT))
            with code.when(chosen):
                for j in code.loop(size, k):
                    self._swap(chosen, top.after(j), self._row(i).after(j))
        top[k] = 1 / top[k]
        for i in code.loop(size, k + 1):
            row = self._row(i)
            row[k] = factor = row[k] * top[k]
            with code.when(~factor.equals(0)):
                for j in code.loop(size, k + 1):
                    row[j] = row[j] - factor * top[j]

    def _swap(self, chosen: Value, a: Array, b: Array) -> None:
        a[0], b[0] = self._code.where(chosen, b[0], a[0]), self._code.where(chosen, a[0], b[0])

    def solve(self, b: Array) -> None:
        """Replace b by x."""
        code, size = self._code, self._size
        for k in code.loop(size):
            for i in code.loop(size, k + 1):
                self._swap(self._pivots[k].equals(i.to(FLOAT)), b.after(k), b.after(i))
            for i in code.loop(size, k + 1):
                b[i] = b[i] - self._row(i)[k] * b[k]
        for from_end in code.loop(size):
            k = size - 1 - from_end
            for j in code.loop(size, k + 1):
                b[k] = b[k] - self._row(k)[j] * b[j]
            b[k] = b[k] * self._row(k)[k]
