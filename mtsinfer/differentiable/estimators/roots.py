"""Many monotone equations solved at once."""

from collections.abc import Callable

import torch
from torch import Tensor

Residual = Callable[[Tensor, Tensor], Tensor]

# A bracket widens through these positions: slowly among likely roots, then fast.
_RADII = (2.0, 4.0, 8.0, 32.0, 256.0, 2.0**12, 2.0**20, 2.0**40)
# The caller's Newton step squares what error is left.
_TOLERANCE = 1e-5
# The first guess stays this far inside its bracket, where the function may be far from straight.
_FIRST_CUT = (0.05, 0.95)
# Bisection alone would take the widest bracket to the tolerance in fewer steps.
_MOST_STEPS = 100


def find_roots(residual: Residual, like: Tensor) -> Tensor:
    """The root of each monotone function, or NaN where there is none. Most are expected in (−8, 8).

    ``residual(v, which)`` evaluates the functions numbered ``which``; ``like`` has one entry for each
    function. Only the unsolved ones are evaluated again, by Chandrupatla's mix of bisection and inverse
    interpolation.
    """
    roots = torch.full_like(like, torch.nan)
    which, a, b, at_a, at_b = _bracket(residual, like)
    share = (at_a / (at_a - at_b)).nan_to_num(0.5).clamp(*_FIRST_CUT)
    for _ in range(_MOST_STEPS):
        if not len(which):
            break
        new = a + share * (b - a)
        at_new = residual(new, which)
        same = (at_new > 0) == (at_a > 0)
        c = a.where(same, b)
        at_c = at_a.where(same, at_b)
        a, at_a, b, at_b = new, at_new, b.where(same, a), at_b.where(same, at_a)
        place = (a - b) / (c - b)
        rise = (at_a - at_b) / (at_c - at_b)
        smooth = (rise.square() < place) & ((1 - rise).square() < 1 - place)
        share = at_a / (at_c - at_b) * (at_c / (at_a - at_b) + (c - a) / (b - a) * at_b / (at_c - at_a))
        share = share.where(smooth | (at_a == 0), 0.5).nan_to_num(0.5)
        step = share * (b - a)
        roots[which] = a + step
        unsolved = (step.abs() > torch.where(smooth, _TOLERANCE, _TOLERANCE**2)).nonzero()[:, 0]
        if len(unsolved) < len(which):
            which, a, b, at_a, at_b, share = (values[unsolved] for values in (which, a, b, at_a, at_b, share))
    return roots


def _bracket(residual: Residual, like: Tensor) -> tuple[Tensor, ...]:
    """Widen outwards from (−1, 1).

    Returns the functions that change sign, both ends and the residuals there.
    """
    everyone = torch.arange(len(like), device=like.device)
    near = -torch.ones_like(like)
    far = torch.ones_like(like)
    at_near = residual(near, everyone)
    at_far = residual(far, everyone)
    upwards = (at_far > at_near) == (at_far < 0)
    near, far, at_near, at_far = (
        near.where(upwards, far),
        far.where(upwards, near),
        at_near.where(upwards, at_far),
        at_far.where(upwards, at_near),
    )
    searching = everyone
    for radius in _RADII:
        last = at_far[searching]
        before = at_near[searching]
        searching = searching[(last.sign() == before.sign()) & (last != before)]
        if not len(searching):
            break
        near[searching] = far[searching]
        at_near[searching] = at_far[searching]
        far[searching] = far[searching].sign() * radius
        at_far[searching] = residual(far[searching], searching)
    found = ((at_near.sign() != at_far.sign()) & ~(at_near + at_far.sign()).isnan()).nonzero()[:, 0]
    return found, near[found], far[found], at_near[found], at_far[found]
