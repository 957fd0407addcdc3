"""A few weighted points that stand for a large sample."""

import torch
from torch import Tensor

_ROUNDS = 4  # of Lloyd's algorithm; further ones hardly change a mean
_MOST_CLUSTERS = 64  # more points than this cost too much to cluster, and are a plain sample
_POINTS_A_MOMENT = 3  # with fewer, calibrated weights grow wild


def representatives(sample: Tensor, points: int) -> tuple[Tensor, Tensor]:
    """Rows of a sample on the CPU, and weights for them that sum to 1.

    They are rows, and not the means of clusters, since a law may be discrete.
    """
    sample = ((sample - sample.mean(0)) / sample.std(0)).nan_to_num(0.0, 0.0, 0.0)
    chosen, weights = torch.arange(points, device="cpu"), sample.new_full((points,), 1 / points)
    if points <= _MOST_CLUSTERS and sample.shape[1] < points:
        centres = sample[:points]
        for _ in range(_ROUNDS):
            nearest = (centres.square().sum(1) - 2 * sample @ centres.T).argmin(1)
            counts = nearest.bincount(minlength=points)[:, None]
            means = torch.zeros_like(centres).index_add(0, nearest, sample) / counts
            centres, weights = (
                means.where(counts > 0, centres),
                counts[:, 0].to(sample) / len(sample),
            )
        chosen = (sample.square().sum(1) - 2 * centres @ sample.T).argmin(1)
    return chosen, _calibrated(sample, chosen, weights)


def _calibrated(sample: Tensor, chosen: Tensor, weights: Tensor) -> Tensor:
    """The nearest weights under which the rows have the sample's first moments."""
    features, size, points = sample, sample.shape[1], len(chosen)
    if size * (size + 3) // 2 * _POINTS_A_MOMENT <= points:
        first, second = torch.triu_indices(size, size, device="cpu")
        features = torch.cat([sample, sample[:, first] * sample[:, second]], 1)
    mean, roots = weights @ features[chosen], weights.sqrt()
    own = roots[:, None] * (features[chosen] - mean)
    # A ridge, which matters only where there are too many moments for the points.
    ridge = 1e-6 if features.shape[1] * _POINTS_A_MOMENT <= points else 0.3
    gram = own @ own.T + ridge * torch.eye(points, dtype=own.dtype, device="cpu")
    return weights + roots * torch.linalg.solve(gram, own @ (features.mean(0) - mean))
