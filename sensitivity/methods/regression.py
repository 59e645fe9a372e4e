"""Least squares of many outputs on the same inputs, factorised once."""

from collections.abc import Sequence

import numpy as np

from ...models.base import Floats

_NULL_EIGENVALUE = 1e-10
_MOST_CATEGORIES = 100
# One swap among a million ranks leaves a residual of 2e-17; round-off leaves about 1e-30.
_NO_RESIDUAL = 1e-24


def normalised(rows: Floats) -> Floats:
    """Centre each row and give it length 1, in place. A constant row becomes 0."""
    rows -= rows.mean(axis=1, keepdims=True)
    length = np.sqrt(np.vecdot(rows, rows))
    rows *= (1 / np.where(length > 0, length, 1.0))[:, None]
    return rows


class Regression:
    """Takes over `inputs`, shaped (input, run). Categorical ones are adjusted for, but get no coefficient."""

    def __init__(self, inputs: Floats, categorical: Sequence[int] = ()) -> None:
        self.inputs = len(inputs)
        indicators = []
        for row in categorical:
            levels = np.unique(inputs[row])
            if len(levels) <= _MOST_CATEGORIES:
                indicators.append(inputs[row] == levels[1:, None])
            inputs[row] = 0.0
        self.terms = normalised(np.vstack([inputs, *indicators]) if indicators else inputs)
        products = self.terms @ self.terms.T
        values, vectors = np.linalg.eigh(products)
        kept = values > _NULL_EIGENVALUE
        self.inverse = (vectors[:, kept] / values[kept]) @ vectors[:, kept].T
        self.rank = int(kept.sum())
        self.freedom = inputs.shape[1] - self.rank - 1
        self.flat = products.diagonal()[: self.inputs] == 0
        self.estimable = np.square(vectors[: self.inputs, ~kept]).sum(axis=1) < 1e-8
        """False for an input that is flat, or that the others determine."""
        self.inflation = np.where(self.estimable, self.inverse.diagonal()[: self.inputs], np.nan)
        """The variance inflation factor of each input."""

    def fit(self, outputs: Floats) -> tuple[Floats, Floats]:
        """For normalised outputs, the coefficients of all terms and the unexplained share of variance."""
        products = outputs @ self.terms.T
        coefficients = products @ self.inverse
        unexplained = 1 - np.vecdot(coefficients, products)
        # The subtraction above loses a small residual to round-off, so close fits are refined.
        for row in np.flatnonzero(unexplained < 1e-3):
            residual = outputs[row] - coefficients[row] @ self.terms
            correction = self.inverse @ (self.terms @ residual)
            coefficients[row] += correction
            residual -= correction @ self.terms
            unexplained[row] = residual @ residual
        return coefficients, np.where(unexplained < _NO_RESIDUAL, 0.0, unexplained)
