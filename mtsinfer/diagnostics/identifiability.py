"""What the data leave open: parameters at their prior, ridges, and mass piled at a bound."""

import numpy as np
from scipy import stats
from torch import Tensor

from mtsinfer.diagnostics.seams import at_both_ends, spans_a_turn
from mtsinfer.diagnostics.verdicts import Check, Verdict
from mtsinfer.priors import Prior

# With this many draws, chance leaves two samples of one distribution well within _AT_PRIOR.
DRAWS = 4000
# A marginal within this Kolmogorov distance of its prior has learned nothing.
_AT_PRIOR = 0.07
# A parameter lies on a ridge where the others leave less than this share of its variance open.
_RIDGE = 0.03


def check_identifiability(draws: Tensor, prior: Prior) -> Check:
    """These are facts about the problem and not faults of the fit, so the worst verdict is a note."""
    varying = prior.support.varying
    posterior, before = (
        each[:, varying].numpy() for each in (draws.detach().double(), prior.sample(len(draws)))
    )
    names, ends = (
        np.array(prior.names)[varying.numpy()],
        (prior.support.lower[varying], prior.support.upper[varying]),
    )
    moved = stats.ks_2samp(posterior, before, method="asymp").statistic
    findings = []
    if (moved < _AT_PRIOR).any():
        findings.append(
            f"the data leave {_listed(names[moved < _AT_PRIOR])} at the prior, so observe something more"
        )
    if (
        ridge := _on_ridge(prior.support.unrolled(draws.detach().double())[:, varying].numpy())
        & ~_on_ridge(before)
    ).any():
        findings.append(
            f"only a combination of {_listed(names[ridge])} is well determined, so fix one if you can"
        )
    bounded = (prior.support.continuous & ~prior.support.circular)[varying].numpy()
    piled = _piled(posterior, before, *ends) & bounded
    if (split := at_both_ends(posterior, before, *ends) & bounded).any():
        findings.append(
            f"the mass of {_listed(names[split])} piles up at both ends of its range, so give "
            f"periodic={names[split].tolist()} if those are the same point"
        )
    if (turning := piled & ~split & spans_a_turn(*ends)).any():
        findings.append(f"give periodic={names[turning].tolist()} if the two bounds are the same point")
    if (piled := piled & ~split).any():
        findings.append(
            f"the mass of {_listed(names[piled])} piles up at a bound, so check that the bound is real"
        )
    advice = "; ".join(findings) or "the data inform every parameter"
    measure = "least distance of a marginal from its prior"
    verdict: Verdict = "note" if findings else "pass"
    return Check("identifiability", measure, float(moved.min()), verdict, f"{advice[0].upper()}{advice[1:]}.")


def _on_ridge(draws: np.ndarray) -> np.ndarray:
    """Which parameters the others all but determine. Ranks let the ridge be curved."""
    scores = stats.norm.ppf(stats.rankdata(draws, axis=0) / (len(draws) + 1))
    correlation = scores.T @ scores / np.maximum((scores**2).sum(0), 1e-300)
    return 1 / np.linalg.inv(correlation + 1e-9 * np.eye(len(correlation))).diagonal() < _RIDGE


def _piled(posterior: np.ndarray, before: np.ndarray, lower: Tensor, upper: Tensor) -> np.ndarray:
    piled = np.zeros(len(lower), dtype=bool)
    for side, bound in ((1, lower.numpy()), (-1, upper.numpy())):
        finite = np.isfinite(bound)
        distance, earlier = (side * (rows[:, finite] - bound[finite]) for rows in (posterior, before))
        # Flat or rising towards the bound, and much nearer to it than the prior is.
        near, middle = np.quantile(distance, [0.2, 0.5], axis=0)
        piled[finite] |= (near < 0.42 * middle) & (middle < np.quantile(earlier, 0.2, axis=0))
    return piled


def _listed(names: np.ndarray) -> str:
    return " and ".join(names) if len(names) < 3 else f"{', '.join(names[:-1])} and {names[-1]}"
