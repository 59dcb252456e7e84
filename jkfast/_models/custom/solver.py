"""Solving a user's equations on data of any size.

The careful search runs on a small sample. A larger sample and then all the rows only finish its
work: Broyden's steps need the scores alone, and Λ is formed once, from second-order differences.
Whenever a stage fails its checks, the careful search takes over on that stage's rows.
"""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Literal, TypeAlias

import numpy as np

from jkfast._errors import ConvergenceError
from jkfast._models.custom.functions import Equations, Indistinct, UsableRows
from jkfast._models.custom.independence import check_rows_stand_alone
from jkfast._models.custom.local import LocalEquations, mixed_directions
from jkfast._models.custom.samples import draw_samples, sample_sizes
from jkfast._models.custom.search import Search, Solution
from jkfast._models.custom.smoothness import refuse_jumps, roughest_rows
from jkfast._models.custom.user_fit import UserFit
from jkfast._models.equations import EquationSums
from jkfast._rows.rows import Rows, Selection
from jkfast._rows.runner import Runner
from jkfast._solvers import newton
from jkfast._solvers.differences import representable
from jkfast._types import FloatArray

# The share of a fitted step that second-order differences take. They then err by about 1e-10.
SHARE = 1 / 64
# Λ is formed within this many fitted steps of the root, where it is right to about seven digits.
NEAR = 5e-5

# From some rows and a start to a point from which Newton's method can finish.
Approach: TypeAlias = Callable[[Rows, FloatArray, Runner], FloatArray]


class EquationSolver:
    """It remembers its last solution, from which equations that differ a little are solved."""

    def __init__(
        self,
        title: str,
        rows: Rows,
        equations: Equations,
        names: tuple[str, ...],
        run: Runner,
        n_obs: int | None = None,
    ) -> None:
        self.rows, self.run, n_obs = rows, run, rows.count(run) if n_obs is None else n_obs
        if n_obs < len(names) + 1:
            raise ValueError(
                f"Too few rows: {n_obs:,} usable observations for {len(names):,} parameters. "
                f"Leaving one out needs at least {len(names) + 1:,}."
            )
        self.search = Search(
            title=title, rows=rows, equations=equations, names=names, n_obs=n_obs, run=run
        )
        self.last: Solution | None = None
        self.unchecked = True

    def solve(self, start: FloatArray, *approaches: Approach) -> UserFit:
        """Each approach is tried in turn, until Newton's method can finish from one."""

        def careful(search: Search) -> Solution:
            search.check_domain("start", start)
            for approach in approaches[:-1]:
                with contextlib.suppress(ConvergenceError):
                    return search.solve(approach(search.rows, start, self.run))
            return search.solve(
                approaches[-1](search.rows, start, self.run) if approaches else start
            )

        return self._in_stages(start, careful, "root")

    def polish(self, start: FloatArray) -> UserFit:
        """From a start that is nearer to the root than any sample's own root is."""
        try:
            return self._in_stages(start, lambda search: search.expand(start), "last")
        except ConvergenceError:
            return self.solve(start)

    def expand(self, theta: FloatArray) -> UserFit:
        """The equations at a given point."""

        def careful(search: Search) -> Solution:
            search.check_domain("at", theta)
            return search.expand(theta)

        return self._in_stages(theta, careful, "never")

    def _in_stages(
        self,
        theta: FloatArray,
        careful: Callable[[Search], Solution],
        moving: Literal["root", "last", "never"],
    ) -> UserFit:
        """`moving` says which stages seek their root: all, only that of all the rows, or none."""
        search, found = self.search, None
        if self.last and self.last.at.coordinates.stencil.share and moving == "root":
            at = replace(self.last.at, equations=search.equations, origin=theta)
            if found := self._finished(self.last._replace(at=at), self.rows, True):
                return self._fit(found)
        samples = []
        if sample_sizes(self.rows, len(theta)) and search.equations.by_differences():
            samples = draw_samples(self.rows, search.equations, theta, self.run)
        for rows in [*samples, self.rows]:
            is_last, stage = rows is self.rows, replace(search, rows=rows)
            converge = moving == "root" or (moving == "last" and is_last)
            if found and (finished := self._finished(found, rows, converge)):
                found = finished
                continue
            try:
                found = stage.solve(theta) if moving == "last" and is_last else careful(stage)
                self._check_once(found.at, samples)
                found = found if is_last else self._shortened(found)
            except ConvergenceError:
                self._check_once(stage.first(theta), samples)
                # A jump is the cause to report, and more rows would not mend it.
                for reach in (1 / 256, 1):
                    refuse_jumps(stage.first(theta), rows.sample(4000), reach)
                if is_last:
                    raise
                found = None
        assert found is not None
        reach = 2 * found.spread
        if samples and (search.equations.shape == "root" or search.equations.is_objective):
            refuse_jumps(
                found.at, roughest_rows(found.at, samples[0].chunk, reach, self.run), reach
            )
        else:
            refuse_jumps(found.at, self.rows.sample(max(8000, 60 * len(theta)) * 4), reach)
        return self._fit(found)

    def _check_once(self, at: LocalEquations, samples: list[Selection]) -> None:
        if self.unchecked and at.equations.by_differences():
            self.unchecked = False
            check_rows_stand_alone(at, self.rows, samples[0].chunk if samples else None, self.run)

    def _shortened(self, found: Solution) -> Solution:
        """With second-order differences, unless the function's own rounding would spoil them."""
        at, chunk = found.at, found.at.rows.sample(256)
        present = at.equations.present(chunk)
        with contextlib.suppress(Indistinct):
            short = replace(
                at, coordinates=at.equations.shortened(at.origin, at.coordinates, SHARE)
            )
            if present:
                # Rounding spoils every row. A kink spoils a few, and those more with longer steps.
                slow, quick = (_turned_rows(one, present) for one in (at, short))
                sizes = np.mean(abs(slow))
                if np.quantile(np.mean(abs(quick - slow), axis=1), 0.9) <= 1e-6 * sizes:
                    return found._replace(at=short)
        return found

    def _finished(self, found: Solution, rows: Rows, converge: bool) -> Solution | None:
        """The solution for more rows, from that of a sample; None if anything looks amiss."""
        at, hessian, is_last = replace(found.at, rows=rows), found.sums.hessian, rows is self.rows
        floor, shortened = 4 * at.rounding(), False

        def excess(move: FloatArray) -> float:
            length = float(np.linalg.norm(move))
            if not is_last:
                return length / (found.spread + floor)
            return 0 if length <= floor else at.coordinates.in_steps(move) / NEAR

        for _ in range(4):
            if converge:
                move = newton.broyden(partial(at.rough_score, run=self.run), hessian, excess)
                if move is None:
                    return None
                at = at.moved(move)
            sums = at.here(self.run)
            hessian = sums.hessian
            if not _is_sound(sums, at.equations.shape == "minimum" and converge):
                return None
            if is_last and converge and excess(np.linalg.inv(hessian) @ sums.score) > 2:
                continue
            share = at.coordinates.stencil.share
            if not is_last or self._gap(at, sums) <= (1e-4 if shortened or not share else 1e-6):
                return Solution(at, sums, found.spread)
            if shortened or not share:
                break
            # Some rows bend faster than any in the sample.
            try:
                coordinates = at.equations.shortened(at.origin, at.coordinates, share / 8)
            except Indistinct:
                break
            at, shortened = replace(at, coordinates=coordinates), True
        return None

    def _gap(self, at: LocalEquations, sums: EquationSums) -> float:
        """How far Λ is from one difference of all the rows, taken with another step."""
        if at.equations.by_differences() is not at.equations:
            return 0
        share, direction = (
            at.coordinates.stencil.share or SHARE,
            mixed_directions(len(at.origin))[0],
        )
        is_root = at.equations.shape == "root"
        move = direction * share * (1 if is_root else 4) / at.coordinates.in_steps(direction)
        change = representable(at.origin, at.coordinates.basis @ move)
        move = np.linalg.solve(at.coordinates.basis, change).astype(np.float64)
        if is_root:
            seen = at.losses(np.array([-move, move]), np.array([-0.5, 0.5]), self.run)
            return float(np.linalg.norm(seen - sums.hessian @ move) / np.linalg.norm(seen))
        seen = at.losses(np.outer([-1, 0, 1], move), np.array([1.0, -2.0, 1.0]), self.run)
        return float(abs(seen - move @ sums.hessian @ move) / (move @ move))

    def _fit(self, found: Solution) -> UserFit:
        self.last, (at, sums, spread) = found, found
        normalizer = np.asarray(np.linalg.inv(sums.hessian), dtype=np.float64)
        advance = -normalizer @ sums.score
        return UserFit(
            rows=self.rows,
            title=self.search.title,
            names=self.search.names,
            estimate=at.moved(advance).origin,
            n_obs=self.search.n_obs,
            basis=at.coordinates.basis,
            local=at,
            normalizer=normalizer,
            advance=advance,
            spread=spread,
        )


def _turned_rows(at: LocalEquations, present: UsableRows) -> FloatArray:
    """Each row's Ψ times one direction, in working coordinates."""
    coordinates, direction = at.coordinates, mixed_directions(len(at.origin))[0]
    hessians = at.terms(present.data, True).by_run(present.weights, None).hessian
    return coordinates.scores(hessians @ (coordinates.per_unit @ direction))


def _is_sound(sums: EquationSums, is_minimum: bool) -> bool:
    """Whether the sample's coordinates still suit Λ."""
    if not (np.isfinite(sums.hessian).all() and np.isfinite(sums.score).all()):
        return False
    values = np.linalg.eigvalsh(sums.hessian) if is_minimum else np.linalg.svd(sums.hessian)[1]
    return bool(values.min() > 1e-4 * values.max() > 0)
