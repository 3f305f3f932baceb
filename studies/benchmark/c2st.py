"""The classifier two-sample test, as the sbibm benchmark defines it."""

import numpy as np
from sklearn.model_selection import KFold, cross_val_score
from sklearn.neural_network import MLPClassifier
from torch import Tensor


def c2st(reference: Tensor, draws: Tensor, seed: int = 1, folds: int = 5) -> float:
    """The cross-validated accuracy of a classifier that tells the two apart: 0.5 where it cannot.

    Fewer ``folds`` than all five give the same on average, sooner and with more noise.
    """
    both = np.concatenate([reference.float().numpy(), draws.float().numpy()])
    both = (both - both[: len(reference)].mean(0)) / both[: len(reference)].std(0)
    labels = np.arange(len(both)) >= len(reference)
    width = 10 * both.shape[1]
    classifier = MLPClassifier((width, width), max_iter=10_000, random_state=seed)
    splits = list(KFold(5, shuffle=True, random_state=seed).split(both))[:folds]
    return float(cross_val_score(classifier, both, labels, cv=splits).mean())
