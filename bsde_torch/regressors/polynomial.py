"""Least-squares Monte Carlo on polynomials (Longstaff and Schwartz 2001)."""

import itertools
import math

import torch
from torch import Tensor

from bsde_torch.core.calculus import RowFunction
from bsde_torch.core.errors import Mismatch, whole_number
from bsde_torch.core.limits import LOW_DIM
from bsde_torch.regressors.base import Data, Regressor, State, continued_linearly, spread
from bsde_torch.regressors.least_squares import best_by_held_out, ridge_path

# A fit costs the square of its number of terms, which bounds the default and what is accepted.
_DEFAULT_TERMS, _MAX_TERMS = 300, 10_000


def _exponents(dim: int, degree: int) -> list[list[tuple[int, int]]]:
    """Each monomial of total degree 1 … `degree`, as (coordinate, power) pairs."""
    return [
        [(i, factors.count(i)) for i in sorted(set(factors))]
        for total in range(1, degree + 1)
        for factors in itertools.combinations_with_replacement(range(dim), total)
    ]


class Polynomial(Regressor):
    """Chebyshev polynomials up to a total `degree`, under a ridge chosen on held-out points.

    By default the degree is the largest, up to 20, that keeps to 300 terms. Where that allows
    no quadratic, the squares of the coordinates are added. Above three dimensions Φ is
    a basis function too, as the payoff usually is in this method.

    Args:
        degree: The largest total degree of a term.
    """

    def __init__(self, degree: int | None = None) -> None:
        super().__init__()
        self.degree = None if degree is None else whole_number("regressor.degree", degree, high=64)
        self.guide: RowFunction | None = None

    def for_problem(self, dim: int, guide: RowFunction | None) -> Regressor:
        if self.degree and math.comb(dim + self.degree, dim) > max(_MAX_TERMS, dim + 1):
            raise Mismatch(
                f"regressor.degree={self.degree} gives over {_MAX_TERMS:,} terms in dimension "
                f"{dim}; lower regressor.degree."
            )
        fitted = Polynomial(self.degree)
        fitted.guide = guide if dim > LOW_DIM else None
        return fitted

    def fit(self, data: Data, previous: State | None) -> State:
        state = {"low": data.x.amin(0), "high": data.x.amax(0)}
        state["terms"] = self._terms(data.x) if previous is None else previous["terms"]
        features = self._features(state, data.x)
        scale, centre = spread(features), features.mean(0)
        centre[0] = 0.0
        ridges = [10.0**-e for e in (2, 3, 4, 6, 9, 12)]
        path = ridge_path((features - centre) / scale, data.y - data.y.mean(0), ridges)
        path = path / scale[:, None]
        path[:, 0] += data.y.mean(0) - centre @ path
        held = self._features(state, data.held_x.clamp(state["low"], state["high"]))
        return state | {"head": best_by_held_out(path, held, data.held_y)[0]}

    def predict(self, state: State, x: Tensor) -> Tensor:
        return continued_linearly(
            lambda x: self._features(state, x) @ state["head"], x, state["low"], state["high"]
        )

    def _terms(self, x: Tensor) -> Tensor:
        """Each term's factors, as columns of the table of T_power(x_i); column 0 holds ones."""
        dim = x.shape[1]
        affordable = [p for p in range(1, 21) if math.comb(dim + p, p) <= _DEFAULT_TERMS]
        terms = _exponents(dim, self.degree or max(affordable, default=1))
        if self.degree is None and len(terms) == dim:
            terms += [[(i, 2)] for i in range(dim)]
        most = max(map(len, terms))
        rows = [[p * dim + i for i, p in term] + [0] * (most - len(term)) for term in [[], *terms]]
        return torch.tensor(rows, device=x.device)

    def _features(self, state: State, x: Tensor) -> Tensor:
        width = state["high"] - state["low"]
        u = (2 * x - state["low"] - state["high"]) / width.where(width > 0, 1.0)
        powers = [torch.ones_like(u), u]
        while len(powers) * x.shape[1] <= int(state["terms"].max()):
            powers.append(2 * u * powers[-1] - powers[-2])
        table, (first, *others) = torch.cat(powers, 1), state["terms"].T
        features = math.prod((table[:, columns] for columns in others), start=table[:, first])
        return features if self.guide is None else torch.cat([features, self.guide(x)[:, None]], 1)
