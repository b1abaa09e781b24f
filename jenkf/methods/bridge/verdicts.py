"""What comes of a pass of the model: which particles keep their new place, and what is next."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jenkf.kernels import metropolis
from jenkf.kernels.crank_nicolson import Proposal
from jenkf.kernels.redraw import redraw
from jenkf.methods.bridge.crossing import (
    NEARLY_LINEAR,
    STAGE_ESS,
    Cloud,
    Course,
    Crossing,
    Settings,
    Span,
    Task,
)
from jenkf.numerics.resampling import select
from jenkf.numerics.weights import vanishes

Verdict = tuple[Bool[Array, " particles"], Course]

# For a redrawn ensemble to give the evidence, and to be adopted: the least share of it that is
# effective, and the largest share of its weight that stays with old particles.
_FAIR_ESS, _FAIR_STALE = 0.1, 0.5
_GOOD_ESS, _GOOD_STALE = 0.6, 0.05


class Trial(NamedTuple):
    """A proposal for a crossing's particles, and what the model made of it."""

    settings: Settings
    span: Span
    crossing: Crossing
    proposal: Proposal
    found: Cloud

    def admit(self) -> Verdict:
        """The particles stayed where they were, and now know the new rows."""
        course, alive = self.crossing.course, self.found.log_gain > -jnp.inf
        info = course.info
        if self.span.window == 1:
            weights = jnp.where(alive, jnp.exp(course.weighting.log_weights), 0.0)
            info = info.surprised_by(
                self.found.residuals, weights / jnp.sum(weights), self.span.first
            )
        return jnp.ones_like(alive), course.then(Task.PLAN, info=info)

    def transport(self) -> Verdict:
        """All take the transport, if its exact weights beat reweighting; or else none does."""
        course, plan = self.crossing.course, self.crossing.plan
        now, size = course.weighting, len(self.found.position)
        log_after = self.found.log_density(now.further(plan.distance))
        log_before = self.crossing.cloud.log_density(now.exponent)
        transported = now.advanced(plan.distance, log_after + self.proposal.log_ratio - log_before)

        ess, further = transported.ess(), transported.exponent > plan.reweighted.exponent
        better = ess > jnp.where(further, 0.6 * STAGE_ESS * size, plan.reweighted.ess())
        drift = course.tuning.drift + plan.sums().nonlinearity
        # Weights barely above the threshold would only call for another pass at the next row.
        healthy = (ess > size * (1 + 3 * self.settings.ess_threshold) / 4) & (drift < NEARLY_LINEAR)
        met_void = jnp.any(vanishes(log_after))
        return jnp.full(size, better), course.then(
            jnp.where(better & healthy, Task.PLAN, Task.RESAMPLE),
            weighting=jax.tree.map(
                lambda a, b: jnp.where(better, a, b), transported, plan.reweighted
            ),
            tuning=course.tuning._replace(
                anchored=jnp.array(False), drift=drift, met_void=met_void
            ),
            info=course.info.having(transports=course.info.transports + better),
        )

    def move(self) -> Verdict:
        """All take their proposals, if those are a good importance sample; else each by chance."""
        course, cloud = self.crossing.course, self.crossing.cloud
        weighting, tuning, info = course.weighting, course.tuning, course.info
        log_before, log_after = (c.log_density(weighting.exponent) for c in (cloud, self.found))
        accept = self.proposal.log_uniform < log_after + self.proposal.log_ratio - log_before
        acceptance, moves = jnp.mean(accept, dtype=log_after.dtype), course.moves + 1

        sample, size = redraw(self.proposal, log_before, log_after), len(accept)
        # A fair sample gives the evidence afresh, free of the errors of all earlier stages.
        fair = (tuning.step == 1) & (sample.ess > _FAIR_ESS * size) & (sample.stale < _FAIR_STALE)
        good = fair & (sample.ess > _GOOD_ESS * size) & (sample.stale < _GOOD_STALE)
        weighting = weighting._replace(
            log_evidence=jnp.where(fair, sample.log_integral, weighting.log_evidence),
            log_weights=jnp.where(good, sample.log_weights, weighting.log_weights),
        )
        accept = jnp.where(good, sample.accept, accept)

        frame, start = self.crossing.reference.frame, self.crossing.start
        position = select(accept, self.found.position, cloud.position)
        mixed = good | metropolis.have_mixed(
            frame, start, position, moves / self.settings.max_moves
        )
        finished = mixed | (moves == self.settings.max_moves)
        return accept, course.then(
            jnp.where(finished, Task.PLAN, Task.MOVE),
            weighting=weighting,
            tuning=tuning._replace(
                step=metropolis.tuned_step(tuning.step, acceptance),
                met_void=tuning.met_void | jnp.any(vanishes(log_after)),
            ),
            moves=moves,
            info=info.having(
                moves=info.moves + 1,
                acceptance=acceptance,
                components=self.crossing.reference.size,
                mixed=info.mixed & (mixed | ~finished),
            ),
        )
