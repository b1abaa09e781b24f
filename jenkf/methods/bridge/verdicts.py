"""What comes of a pass of the model: which particles keep their new place, and what is next."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jenkf.kernels import metropolis
from jenkf.kernels.crank_nicolson import Proposal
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

# The share of independent proposals that must be effective for them to give the evidence.
_TRUSTED_SAMPLE = 0.1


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
        healthy = (ess > size * (1 + self.settings.ess_threshold) / 2) & (drift < NEARLY_LINEAR)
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
        """Each particle accepts by the Metropolis rule."""
        course, cloud, reference = (
            self.crossing.course,
            self.crossing.cloud,
            self.crossing.reference,
        )
        weighting, tuning, info = course.weighting, course.tuning, course.info
        log_after = self.found.log_density(weighting.exponent)
        log_ratio = log_after + self.proposal.log_ratio - cloud.log_density(weighting.exponent)
        accept = self.proposal.log_uniform < log_ratio
        acceptance, moves = jnp.mean(accept, dtype=log_ratio.dtype), course.moves + 1

        position = select(accept, self.found.position, cloud.position)
        spent = moves / self.settings.max_moves
        mixed = metropolis.have_mixed(reference.frame, self.crossing.start, position, spent)
        finished = mixed | (moves == self.settings.max_moves)

        # Independent proposals are also an importance sample. A good one gives the evidence
        # afresh, free of the errors that all earlier stages have piled up.
        log_evidence, ess = self.proposal.normaliser(log_after)
        trusted = (tuning.step == 1) & (ess > _TRUSTED_SAMPLE * len(accept))
        log_evidence = jnp.where(trusted, log_evidence, weighting.log_evidence)
        return accept, course.then(
            jnp.where(finished, Task.PLAN, Task.MOVE),
            weighting=weighting._replace(log_evidence=log_evidence),
            tuning=tuning._replace(
                step=metropolis.tuned_step(tuning.step, acceptance),
                met_void=tuning.met_void | jnp.any(vanishes(log_after)),
            ),
            moves=moves,
            info=info.having(
                moves=info.moves + 1,
                acceptance=acceptance,
                components=reference.size,
                mixed=info.mixed & (mixed | ~finished),
            ),
        )
