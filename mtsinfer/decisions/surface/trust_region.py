"""The local search: a surface is refitted after every batch, while an ellipsoid follows it downhill.

The surface is the fast timescale. The ellipsoid's centre is the decision, and its shape slowly takes on the
surface's curvature, so that it lies along a valley. Its size is the largest at which the surface still fits,
since wide differences stand out of the noise best.
"""

import math

import numpy as np

from mtsinfer.decisions.space import Problem
from mtsinfer.decisions.surface.designs import GROUP, Groups, Pool, group_offsets, run_groups
from mtsinfer.decisions.surface.ellipsoids import SHRINK, is_quiet, resize, span_whole_numbers, stretch
from mtsinfer.decisions.surface.local_model import TOLERANCE, Model
from mtsinfer.decisions.surface.surfaces import Design, Noise, Surface, fit_surface, terms_for

# A batch has this share of the runs to come...
_FIRST_BATCH = 1 / 400
# ...plus this share of those made. That gives about 70 batches, of which the early ones are small, as noise
# matters least while the cost is still falling fast.
_BATCH_GROWTH = 0.04
# Beyond this many groups, and one for every few terms, further runs repeat the groups. That bounds a fit's
# work.
_ENOUGH_GROUPS = 10
_TERMS_PER_GROUP = 4
# Ends a search whose runs are exact, and which therefore never needs large batches.
_MOST_BATCHES = 250
# The longest step, in the ellipsoid's own measure.
_LONGEST_STEP = 0.8
# At this distance an old point counts half...
_HALF_WEIGHT = 1.2
# ...and at this one not at all.
_FORGOTTEN = 1.6
# The power with which they fade: steep, as a surface's error grows fast beyond the points that it was made
# for.
_FADING = 16
# Rounding and the bounds can move new points outside. The lengths then stretch to cover this share of them.
_COVERED = 0.9
# In k dimensions few points lie further than this over √k in any one direction, so a step goes no further
# either.
_WITHIN_THE_POINTS = 2.0
# The semi-axes' range, as shares of the region's width. The upper end is for one dimension and grows with √k.
_SHORTEST_AXIS = 1e-9
_LONGEST_AXIS = 0.5
# The outer pairs are about twice as wide as the inner ones. Where their differences have over this many times
# the variance, narrower differences say more.
_NOISY_RIM = 6.0
# That ratio is remembered over about three batches.
_RIM_MEMORY = 0.7
# The ellipsoid then shrinks by this factor, as it does beside a region of failures, whose edge no surface
# fits.
_GENTLE = 0.9
# A long last step may have run into a wall, so this many earlier centres stay in the running.
_SECOND_THOUGHTS = 3
# A limit matters while it is within this many of its surface's spreads.
_NEAR = 3.0
# The share of the points around the centre at which the cost may always fail.
_MOST_DEAD = 0.15


class LocalSearch:
    """One ellipsoid on its way.

    Attributes:
        centre: the decision so far, where whole numbers may still be fractions.
        model: the latest surfaces, once there are any.
        reach: the last axes over which some output varied by more than its noise.
        trail: for each batch, the centre, the work spent, and whether the step was as long as allowed.
    """

    def __init__(
        self, problem: Problem, pool: Pool, centre: np.ndarray, axes: np.ndarray, margin: float, budget: float
    ) -> None:
        """``margin`` is how many deviations of a run to stay under a limit; ``budget`` sets the batches."""
        self._problem = problem
        self._pool = pool
        self._margin = margin
        self._budget = budget
        self.centre = centre
        self.model: Model | None = None
        self.trail: list[tuple[np.ndarray, float, bool]] = []
        self._dim = axes.shape[1]
        self._terms = terms_for(axes.shape[1])
        self._longest = min(_LONGEST_STEP, _WITHIN_THE_POINTS / self._dim**0.5)
        self._moving = np.abs(axes).sum(1) > 0
        self.axes = self.reach = self._bounded(axes)[0]
        self._spent = 0
        self._quiet = False
        self._rim = np.zeros(2)
        self._targets = problem.limits

    @staticmethod
    def least_batch(dim: int) -> int:
        """A pair along every axis, twice."""
        return 2 * GROUP * max(2, -(-dim // 2))

    @property
    def converged(self) -> bool:
        return len(self.trail) >= _MOST_BATCHES or np.abs(self.axes).max() < 2 * _SHORTEST_AXIS

    @property
    def slack(self) -> np.ndarray:
        """By how much the centre may exceed each limit through the errors of a surface that meets it."""
        limits = self._problem.limits
        model = self.model
        if model is None:
            return np.zeros_like(limits)
        own = slice(1, 1 + len(limits))
        spreads = model.spreads[own]
        predicted = model(model.locate(self.centre))[own]
        return np.where(predicted <= limits + TOLERANCE * spreads, spreads / 2, 0.0)

    def advance(self, runs: float) -> None:
        """Take as many steps as ``runs`` pay for."""
        end = self._spent + int(runs)
        least = self.least_batch(self._dim)
        # Shorter steps call for more of them.
        pace = self._longest / _LONGEST_STEP
        while not self.converged and (left := end - self._spent) >= 2 * GROUP:
            size = max(least, int(pace * (_FIRST_BATCH * self._budget + _BATCH_GROWTH * self._spent)))
            self._step(self._sample(size if left >= size + least // 2 else left))

    def answer(self, margin: float | None = None) -> np.ndarray:
        """The centre, or the best point that stays ``margin`` deviations and errors under the limits."""
        if margin is None or self.model is None:
            return self._problem.space.snap(self.centre)
        model = self.model
        limits = len(self._problem.limits)
        # Even an exact surface must stay under its limit by more than the solver's tolerance.
        unit = model.deviations + (model.errors + TOLERANCE * model.spreads) / self._margin
        targets = np.append(self._problem.limits - margin * unit[1 : 1 + limits], self._targets[limits:])
        z = model.solve(targets, _HALF_WEIGHT)
        return self._problem.space.snap(model.centre + model.axes @ z)

    def answers_before(self) -> np.ndarray:
        """The last few centres that lie far from the present one, which no run has yet borne out."""
        earlier = np.array([centre for centre, _, _ in self.trail[-1 - _SECOND_THOUGHTS : -1]])
        earlier = earlier.reshape(-1, len(self.centre))
        distances = np.linalg.norm((earlier - self.centre) @ np.linalg.pinv(self.axes).T, axis=1)
        return self._problem.space.snap(earlier[distances > self._longest / 2])

    def _sample(self, runs: int) -> Groups:
        rows = runs // GROUP
        most = max(_ENOUGH_GROUPS, self._dim, self._terms.quadratic // _TERMS_PER_GROUP)
        if self._quiet:
            repeats = 1 + (np.arange(min(2 * most, rows - 1)) == 0)
        else:
            groups = min(most, rows // 2)
            repeats = rows // groups + (np.arange(groups) < rows % groups)
        offsets = group_offsets(len(repeats), self._dim, self._problem.rng) @ self.axes.T
        points = self._problem.space.pull_inside(self.centre + offsets, self.axes, self._room)
        batch = run_groups(self._problem, points, repeats)
        self._pool.add(batch)
        self._spent += GROUP * int(repeats.sum())
        return batch

    def _step(self, batch: Groups) -> None:
        groups, z, weights = self._nearby(batch)
        if (weights * (groups.successes > 0)).sum() < self._dim + 2:
            return self._retreat()
        design = Design(self._terms, z, weights, groups.successes)
        noises = [groups.noise(weights.min(1), output) for output in range(groups.means.shape[-1])]
        surfaces = [fit_surface(design, groups.means[..., j], noise) for j, noise in enumerate(noises)]
        deviations = np.sqrt([noise.own + noise.shared for noise in noises])
        self._targets = self._problem.limits - self._margin * deviations[1:]
        if dead := self._dead_surface(groups, z, weights):
            surfaces.append(dead)
            self._targets = np.append(self._targets, _MOST_DEAD)
            deviations = np.append(deviations, 0.0)
        self.model = model = Model(
            self.centre,
            self.axes,
            self._room,
            self._terms,
            np.stack([surface.coefficients for surface in surfaces], 1),
            np.array([surface.spread for surface in surfaces]),
            deviations,
            np.sqrt([surface.misfit / surface.runs for surface in surfaces]),
        )
        step = model.solve(self._targets, self._longest)
        self.centre = (self.centre + self.axes @ step).clip(0, 1)
        length = float(np.linalg.norm(step))
        self.trail.append(
            (self.centre, self._problem.cost.spent, math.isclose(length, self._longest, rel_tol=0.01))
        )
        if ((model.spreads > deviations) & (deviations > 0)).any():
            self.reach = self.axes
        self._reshape(model, surfaces, noises, step, batch)

    def _nearby(self, batch: Groups) -> tuple[Groups, np.ndarray, np.ndarray]:
        """The groups with a point near the ellipsoid, and their points' z and weights."""
        groups = self._pool.groups
        inverse = np.linalg.pinv(self.axes).T
        offsets = groups.points - self.centre
        z = offsets @ inverse
        newest = np.linalg.norm((batch.points - self.centre) @ inverse, axis=-1)
        distances = np.linalg.norm(z, axis=-1) / max(1.0, float(np.quantile(newest, _COVERED)))
        near = (distances < _FORGOTTEN) & (groups.repeats > 0) & (offsets[..., ~self._moving] == 0).all(-1)
        rows = np.flatnonzero(near.any(1))
        weights = near[rows] / (1 + (distances[rows].clip(0, _FORGOTTEN) / _HALF_WEIGHT) ** _FADING)
        return groups.take(rows), z[rows] * near[rows, :, None], weights

    def _dead_surface(self, groups: Groups, z: np.ndarray, weights: np.ndarray) -> Surface | None:
        """The share of points at which every run fails, where it is more than chance failures explain."""
        dead = groups.successes == 0
        living = groups.successes > 0
        if not (weights * dead).any():
            return None
        # At a point with one success, the other runs fail by chance.
        others = (weights * living * (groups.repeats - 1)).sum()
        chance = (weights * living * (groups.repeats - groups.successes)).sum() / max(others, 1.0)
        excess = dead - chance**groups.repeats
        expected = (weights * chance**groups.repeats).sum()
        if (weights * excess).sum() <= 3 * np.sqrt(expected):
            return None
        noise = Noise(float(np.average(excess**2, weights=weights)) / 2, 0.0, np.inf)
        return fit_surface(Design(self._terms, z, weights, np.ones_like(weights)), excess, noise)

    def _retreat(self) -> None:
        """Nearly all runs failed: go to the nearest point that worked, and look closer."""
        groups = self._pool.groups
        worked = groups.points[groups.successes > 0]
        if len(worked):
            nearest = worked[np.linalg.norm(worked - self.centre, axis=1).argmin()]
            self.centre = np.where(self._moving, nearest, self.centre)
        self.axes = self._bounded(SHRINK * self.axes)[0]
        self.trail.append((self.centre, self._problem.cost.spent, False))

    def _reshape(
        self, model: Model, surfaces: list[Surface], noises: list[Noise], step: np.ndarray, batch: Groups
    ) -> None:
        before = model(np.zeros_like(step))
        after = model(step)
        near = np.append(True, after[1:] > self._targets - _NEAR * model.spreads[1:])
        matters = near & (model.spreads > 0)
        outputs = np.flatnonzero(matters[: len(noises)]).tolist()
        # The step's gain, in spreads of the output that gained most.
        gain = max((abs(before - after)[j] / model.spreads[j] for j in outputs), default=0.0)
        # A gain beyond the spread is an extrapolation, and no reason to put up with a worse fit.
        gain = min(gain, 1.0)
        size, logs = resize([surfaces[j] for j in outputs], [noises[j] for j in outputs], gain, self._dim)
        logs = logs - self._heading(step)
        at_an_edge = matters[len(noises) :].any()
        if (self._rim_is_noisy(batch) or at_an_edge) and np.linalg.norm(step) < _LONGEST_STEP / 2:
            size = min(size, _GENTLE)
        self._quiet = len(outputs) > 0 and all(
            is_quiet(surfaces[j], noises[j], limited=j > 0) for j in outputs
        )
        axes, held = self._bounded(self.axes @ stretch(size, logs))
        # Whole numbers allow no closer look, and the misfit across them is no reason to narrow the rest.
        self.axes = self._bounded(axes / min(1.0, size))[0] if held and not self._all_whole else axes

    def _heading(self, step: np.ndarray) -> np.ndarray:
        """The projection on the way ahead while long steps keep their direction, and otherwise zero."""
        if len(self.trail) > 2 and self.trail[-1][2]:
            last = np.linalg.pinv(self.axes) @ (self.trail[-2][0] - self.trail[-3][0])
            if last @ step > 0:
                return np.outer(last + step, last + step) / np.square(last + step).sum()
        return np.zeros((self._dim, self._dim))

    @property
    def _room(self) -> tuple[np.ndarray, np.ndarray]:
        return self._problem.space.room(self.centre, self.axes)

    @property
    def _all_whole(self) -> bool:
        return bool(self._problem.space.whole[self._moving].all())

    def _rim_is_noisy(self, batch: Groups) -> bool:
        outer, inner = batch.squares[:, 2:, 0].sum(0)
        if outer > 0 and inner > 0:
            # A running mean of the log ratio, weighted by its degrees of freedom.
            freedom = batch.freedom[:, 1].sum()
            self._rim = _RIM_MEMORY * self._rim + freedom * np.array([np.log(outer / inner), 1.0])
        return self._rim[0] > self._rim[1] * np.log(_NOISY_RIM) + np.sqrt(4 * self._rim[1])

    def _bounded(self, axes: np.ndarray) -> tuple[np.ndarray, bool]:
        """Axes that fit the region and span neighbouring whole numbers, and whether those widened them."""
        left, lengths, right = np.linalg.svd(axes[self._moving], full_matrices=False)
        lengths = lengths.clip(_SHORTEST_AXIS, _LONGEST_AXIS * np.sqrt(self._dim))
        bounded = np.zeros_like(axes)
        bounded[self._moving] = (left * lengths) @ right
        return span_whole_numbers(self._problem.space, bounded)
