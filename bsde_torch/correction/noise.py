"""The noise that drives a set of paths, step by step, with its likelihood ratio."""

import math

from torch import Tensor
from torch.nn.functional import pad

from bsde_torch.core.random import Stream
from bsde_torch.correction.importance import Importance
from bsde_torch.forward.chain import Chain

# Jumps to a horizon: below the first, they are sampled as if there were the second.
_RARE, _LEAST_JUMPS = 0.1, 0.4


class Noise:
    """Call it with k for the noise of step k. Nothing changes in place, so a copy is a fork."""

    def __init__(
        self, chain: Chain, stream: Stream, paths: int, importance: Importance | None = None
    ) -> None:
        self._chain, self._stream, self._paths, self._importance = chain, stream, paths, importance
        equation = chain.equation
        rare = 0 < equation.jumps.intensity * equation.horizon < _RARE
        self._rate = _LEAST_JUMPS / equation.horizon if rare else 0.0
        self._log_ratio: Tensor | None = None
        if importance:
            self._modes = importance.choose(stream.uniform(paths))
            self._log_densities = importance.chances.log()

    def __call__(self, k: int) -> Tensor:
        noise = self._chain.noise(k, self._stream, self._paths, least_rate=self._rate)
        if self._rate:
            own, h = self._chain.equation.jumps.intensity, self._chain.grid.widths[k]
            counts = self._chain.innovations(k, noise)[:, -1] + own * h
            ratio = counts * math.log(own / self._rate) + (self._rate - own) * h
            self._log_ratio = ratio if self._log_ratio is None else self._log_ratio + ratio
        return self.shifted(k, noise)

    def shifted(self, k: int, noise: Tensor) -> Tensor:
        """Noise of the true law for step k, with each path's drift added."""
        if not self._importance:
            return noise
        drifts, h = self._importance.during(self._chain.grid, k), self._chain.grid.widths[k]
        noise = noise + pad(h * drifts[self._modes], (0, noise.shape[1] - drifts.shape[1]))
        along = noise[:, : drifts.shape[1]] @ drifts.T
        self._log_densities = self._log_densities + along - h / 2 * drifts.square().sum(1)
        return noise

    def likelihood_ratio(self) -> Tensor | None:
        """Of the true law to the sampled one, over the steps so far; None if they are the same."""
        logs = [] if self._log_ratio is None else [self._log_ratio]
        logs += [-self._log_densities.logsumexp(1)] if self._importance else []
        return sum(logs[1:], logs[0]).exp() if logs else None
