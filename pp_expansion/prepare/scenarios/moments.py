"""The values of the scenarios: the means of their groups, moved apart to restore the lost variance.

Losses are quadratic in the factors, so they depend on the factors' means and covariances alone. Group
means keep the former, but lack the covariance within the groups and so always understate the losses.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from pp_expansion.prepare.scenarios.influence import Influence

_ROUNDS = 30
_NEGLIGIBLE = 1e-6


def group_values(
    values: np.ndarray, group: np.ndarray, block: np.ndarray, influence: Influence
) -> np.ndarray:
    """Return (groups, columns) factors, given each step's group and each group's block.

    Every block keeps its means exactly. Every factor stays within the range it has in its group, and the
    net load within its range in the series, so that no scenario is harsher than the extremes.
    """
    grouped = pd.DataFrame(values).groupby(group)
    low, high = grouped.min().to_numpy(), grouped.max().to_numpy()
    means = grouped.mean().to_numpy().clip(low, high)
    share = np.bincount(group) / len(group)
    same_block = (block[:, None] == np.arange(block.max() + 1)) * 1.0
    to_block_mean = (same_block * share[:, None] / (share @ same_block)).T

    def block_mean(rows: np.ndarray) -> np.ndarray:
        return (to_block_mean @ rows)[block]

    centre = block_mean(means)
    deviations = (values - centre[group]) * influence.weight
    variances, axes = np.linalg.eigh(deviations.T @ deviations / len(values))
    root = (axes * np.sqrt(variances.clip(0))) @ axes.T
    root_share = np.sqrt(share)[:, None]

    rows = means
    for _ in range(_ROUNDS):
        # The nearest rows with the covariance root @ root solve an orthogonal Procrustes problem.
        left, singular, right = np.linalg.svd(root_share * (rows - centre) * influence.weight @ root, False)
        kept = singular > _NEGLIGIBLE * singular[0]
        rows = (centre + left[:, kept] @ right[kept] @ root / root_share / influence.weight).clip(low, high)
        # Clipping shifts the means; each row gives back in proportion to the room it has.
        error = centre - block_mean(rows)
        room = np.where(error > 0, high - rows, rows - low)
        rows = rows + error * room / np.maximum(block_mean(room), np.abs(error) + 1e-300)

    net_load = values @ influence.net_load
    start, move = means @ influence.net_load, (rows - means) @ influence.net_load
    leeway = np.where(move > 0, net_load.max() - start, start - net_load.min()).clip(0)
    beyond = np.abs(move) > leeway + 1e-12 * np.abs(net_load).max()
    reach = np.ones(block.max() + 1)
    np.minimum.at(reach, block[beyond], leeway[beyond] / np.abs(move[beyond]))
    return (means + reach[block, None] * (rows - means)).clip(low, high)
