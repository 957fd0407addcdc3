"""Randomised quasi-Monte Carlo noise, whose independent replicates give the error bars.

A fit hedges Y and not its derivatives, so these would take some 10⁵ plain paths. But they depend
mostly on the slow modes of W along Z, and those are taken from scrambled Sobol points.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from bsde_torch.core.devices import moved_like, widest
from bsde_torch.core.normal import normal_quantile
from bsde_torch.core.random import Stream, derive_seed
from bsde_torch.correction.importance import Importance
from bsde_torch.correction.noise import Noise
from bsde_torch.forward.chain import Chain
from bsde_torch.forward.dates import TimeGrid

_SOBOL_AXES = 48  # further ones are no more even than random points at these sizes
_ACROSS = 4  # a mode across Z counts as much as one along Z of this many times its frequency


@dataclass(frozen=True)
class SobolNoise:
    """The Sobol `points` of some `replicates`. The paths of a replicate are consecutive rows."""

    keys: tuple[object, ...]
    replicates: Sequence[int]
    points: range
    #: The direction of ΔW that matters most.
    z: Tensor
    _made: dict[object, tuple[list[Tensor], Tensor]] = field(default_factory=dict)

    @property
    def paths(self) -> int:
        return len(self.replicates) * len(self.points)

    def means(self, values: Tensor) -> Tensor:
        """Of values by path, for each replicate."""
        return values.unflatten(0, (len(self.replicates), -1)).mean(1)

    def stream(self, *keys: object) -> Stream:
        return Stream(self.z, *self.keys, self.replicates[0], self.points.start, *keys)

    def along(
        self, chain: Chain, base: Chain, importance: Importance | None
    ) -> tuple[list[Tensor], Tensor]:
        """The noise of each step of a chain, and the likelihood ratio at its end.

        Jumps come as often as they do under `base`, so that nearby models share them.
        """
        key = (chain.grid, chain.equation if chain.equation.jumps else None)
        if key not in self._made:
            stream, jumps, widths = self.stream(), chain.equation.jumps, chain.grid.widths
            gaussian = torch.stack(
                [stream.normal(self.paths, chain.noise_dim, std=h**0.5) for h in widths]
            )
            self._stratify(gaussian[..., : len(self.z)], chain.grid)
            source, noises, ratios = Noise(chain, stream, self.paths, importance), [], []
            logs = gaussian.new_zeros(self.paths)
            for k, row in enumerate(gaussian):
                sampled = base.equation.jumps.intensity * base.grid.widths[k]
                noises.append(source.shifted(k, jumps.drawn(row, sampled, stream)))
                if (true := jumps.intensity * widths[k]) != sampled:
                    counts = chain.innovations(k, noises[k])[:, -1] + true
                    logs = logs + counts * math.log(true / sampled) + sampled - true
                ratio = source.likelihood_ratio()
                ratios.append(logs.exp() * (1.0 if ratio is None else ratio))
            self._made[key] = noises, torch.stack(ratios)
        return self._made[key]

    def _stratify(self, dw: Tensor, grid: TimeGrid) -> None:
        """Replace some orthonormal components of ΔW in place, which leaves its law as it is."""
        ranked = sorted(
            ((mode + 1) * (_ACROSS if axis else 1), mode, axis)
            for mode in range(min(grid.steps, _SOBOL_AXES // 2))
            for axis in range(min(len(self.z), _SOBOL_AXES))
        )
        _, modes, axes = map(list, zip(*ranked[:_SOBOL_AXES], strict=True))
        with torch.device("cpu"):
            widths = torch.tensor(grid.widths, dtype=torch.float64)
            middles = (widths.cumsum(0) - widths / 2) / grid.horizon
            waves = (math.pi * middles[:, None] * torch.arange(max(modes) + 1)).cos()
            roots = widths.sqrt()[:, None]
            waves = torch.linalg.qr(roots * waves)[0]
            frame = torch.column_stack([widest(self.z).cpu(), torch.eye(len(self.z), max(axes))])
            frame = moved_like(torch.linalg.qr(frame)[0], dw)
            wanted = normal_quantile(
                torch.cat([self._sobol(r, len(axes)) for r in self.replicates])
            )
        found = torch.einsum("km,kpa->pma", moved_like(waves / roots, dw), dw @ frame)
        change = torch.zeros_like(found)
        change[:, modes, axes] = moved_like(wanted, dw) - found[:, modes, axes]
        dw += torch.einsum("km,pma->kpa", moved_like(waves * roots, dw), change) @ frame.T

    def _sobol(self, replicate: int, axes: int) -> Tensor:
        engine = torch.quasirandom.SobolEngine(axes, True, derive_seed(*self.keys, replicate))
        if self.points.start:
            engine.fast_forward(self.points.start)
        return engine.draw(len(self.points), dtype=torch.float64)
