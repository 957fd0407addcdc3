"""A few weighted points that stand for a large sample."""

import torch
from torch import Tensor

_GOLDEN = (5**0.5 - 1) / 2  # whose multiples spread evenly over [0, 1)
_ROUNDS = 4  # of Lloyd's algorithm; further ones hardly change a mean
_MOST_CLUSTERS = 64  # more points than this cost too much to cluster, and are a plain sample
_POINTS_A_MOMENT = 2  # with fewer, calibrated weights grow wild


def representatives(sample: Tensor, points: int) -> tuple[Tensor, Tensor]:
    """Rows of a sample on the CPU, and weights for them that sum to 1.

    They are rows, and not the means of clusters, since a law may be discrete.
    """
    sample = _standardised(sample)
    chosen, weights = torch.arange(points, device="cpu"), sample.new_full((points,), 1 / points)
    if points <= _MOST_CLUSTERS and sample.shape[1] < points:
        centres = _seeds(sample, points)
        for _ in range(_ROUNDS):
            nearest = _nearest(sample, centres)
            counts = nearest.bincount(minlength=points)[:, None]
            means = torch.zeros_like(centres).index_add(0, nearest, sample) / counts
            centres = means.where(counts > 0, centres)
            weights = counts[:, 0].to(sample) / len(sample)
        chosen = _nearest(centres, sample)
    moments = _moments(sample, points)
    return chosen, calibrated(moments[chosen], weights, moments.mean(0))


def _seeds(sample: Tensor, points: int) -> Tensor:
    """Rows that are far from each other, as in k-means++."""
    seeds, distances = [sample[0]], (sample - sample[0]).square().sum(1)
    for index in range(1, points):
        running = distances.cumsum(0)
        row = torch.searchsorted(running, index * _GOLDEN % 1 * running[-1])
        seeds.append(sample[row])
        distances = distances.minimum((sample - seeds[-1]).square().sum(1))
    return torch.stack(seeds)


def local_means(sample: Tensor, chosen: Tensor, values: Tensor) -> Tensor:
    """The mean of the values over the rows that are nearest to each chosen one."""
    sample = _standardised(sample)
    nearest, own = _nearest(sample, sample[chosen]), values[chosen]
    return own.index_add(0, nearest, values) / (1 + nearest.bincount(minlength=len(chosen)))


def _standardised(sample: Tensor) -> Tensor:
    return ((sample - sample.mean(0)) / sample.std(0)).nan_to_num(0.0, 0.0, 0.0)


def _nearest(rows: Tensor, candidates: Tensor) -> Tensor:
    return (candidates.square().sum(1) - 2 * rows @ candidates.T).argmin(1)


def _moments(sample: Tensor, points: int) -> Tensor:
    """The functions of a row whose means so many points can match."""
    size = sample.shape[1]
    if size * (size + 3) // 2 * _POINTS_A_MOMENT <= points:
        first, second = torch.triu_indices(size, size, device="cpu")
        return torch.cat([sample, sample[:, first] * sample[:, second]], 1)
    if (size + 1) * _POINTS_A_MOMENT <= points:  # at least the spread that clusters lose
        return torch.column_stack([sample, sample.square().sum(1)])
    return sample


def calibrated(features: Tensor, weights: Tensor, means: Tensor) -> Tensor:
    """The nearest weights under which the features (points, count) have these means."""
    mean, roots, (points, count) = weights @ features, weights.sqrt(), features.shape
    own = roots[:, None] * (features - mean)
    # A ridge, which matters only where there are too many moments for the points.
    ridge = 1e-6 if count * _POINTS_A_MOMENT <= points else 0.3
    gram = own @ own.T + ridge * torch.eye(points, dtype=own.dtype, device="cpu")
    return weights + roots * torch.linalg.solve(gram, own @ (means - mean))
