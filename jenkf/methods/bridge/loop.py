"""The loop that leads from one posterior to the next.

The way goes through the densities `start * gain^exponent`, with the exponent rising from 0 to 1.
`start` is the old posterior, and `gain` the likelihood of the new rows.

    ADMIT      Score the particles on the new rows.
    PLAN       If reweighting to the end keeps the ESS up, do so: done. Otherwise:
    TRANSPORT  Where the model is nearly linear, map the particles as far as that holds. If their
               exact weights are healthy, plan again.
    RESAMPLE   From the transport if it was good, else from reweighting as far as the ESS allows.
    MOVE       Propose from a fitted mixture. If the proposals are a good importance sample, they
               are the new ensemble. If not, make Metropolis moves until the particles have mixed.
               Then plan again.

These are turns of one loop, not nested loops, so that the model appears only once in the
compiled program. An ODE solver is a large share of the time to compile it.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PRNGKeyArray

from jenkf.arguments import check_flag, check_integer, check_number
from jenkf.kernels import metropolis
from jenkf.kernels.crank_nicolson import Proposal, Reference
from jenkf.kernels.transport import Anchor, Regression
from jenkf.methods.base import AbstractMethod, Info, Particles, State
from jenkf.methods.bridge.crossing import (
    Cloud,
    Course,
    Crossing,
    Extras,
    Plan,
    Span,
    Task,
    Tuning,
    Weighting,
)
from jenkf.methods.bridge.planning import plan
from jenkf.methods.bridge.verdicts import Trial
from jenkf.numerics import resampling, weights
from jenkf.numerics.control import when


class AbstractBridge(AbstractMethod):
    """The settings and the loop that `AdaptiveSMCS` and `TemperedSMCS` share."""

    kalman: bool = eqx.field(default=True, static=True)
    ess_threshold: float = eqx.field(default=0.6, static=True, kw_only=True)
    max_moves: int = eqx.field(default=80, static=True, kw_only=True)
    max_components: int = eqx.field(default=6, static=True, kw_only=True)

    stratifies: ClassVar[bool] = True

    def __check_init__(self) -> None:
        check_flag("kalman", self.kalman)
        check_number("ess_threshold", self.ess_threshold, at_least=0, at_most=1)
        check_integer("max_moves", self.max_moves, at_least=1)
        check_integer("max_components", self.max_components, at_least=1)

    def initial_extras(self, state: State) -> Extras:
        anchor = Anchor.unset(*state.particles.position.shape) if self.kalman else None
        return Extras(
            anchor, Tuning(jnp.array(False), jnp.zeros(()), jnp.array(False), jnp.ones(()))
        )

    def placed(self, span: Span, cloud: Cloud) -> Cloud:
        """Override this for a way that starts elsewhere than at the old posterior."""
        return cloud

    def cross(self, key: PRNGKeyArray, state: State, span: Span) -> tuple[State, Info]:
        """Take in the rows of `span`."""

        def turn(crossing: Crossing) -> Crossing:
            own_key = jax.random.fold_in(key, crossing.passes)
            crossing = self._pass(own_key, span, crossing)
            crossing = when(
                crossing.course.task == Task.PLAN, lambda c: plan(self, span, c), crossing
            )
            return when(
                crossing.course.task == Task.RESAMPLE, lambda c: _resample(own_key, c), crossing
            )

        crossing = lax.while_loop(
            lambda c: c.course.task != Task.DONE, turn, self._set_out(state, span)
        )

        cloud, (_, weighting, tuning, _, info) = crossing.cloud, crossing.course
        if span.window > 1:
            # A batch has no forecast for each row, so its rows are held against the fit.
            info = info.surprised_by(cloud.residuals, jnp.exp(weighting.log_weights), span.first)
        particles = Particles(cloud.position, cloud.log_density(weighting.exponent), cloud.memory)
        extras = Extras(crossing.plan.sums() if self.kalman else None, tuning)
        return State(
            span.stop, particles, weighting.log_weights, weighting.log_evidence, extras
        ), info

    def _set_out(self, state: State, span: Span) -> Crossing:
        position, log_density, memory = state.particles
        (size, dim), (anchor, tuning), zero = position.shape, state.extras, jnp.zeros(())
        residuals = span.target.empty_residuals(size, span.window)
        weighting = Weighting(state.log_weights, state.log_evidence, zero)
        return Crossing(
            course=Course(jnp.int32(Task.ADMIT), weighting, tuning, jnp.int32(0), Info.blank(dim)),
            cloud=Cloud(position, log_density, jnp.zeros(size), residuals, memory),
            plan=Plan(
                anchor, Regression.unset(dim, residuals) if self.kalman else None, zero, weighting
            ),
            start=position,
            reference=Reference.empty(size, dim, self.max_components),
            passes=jnp.int32(0),
        )

    def _pass(self, key: PRNGKeyArray, span: Span, crossing: Crossing) -> Crossing:
        """Propose positions, run the model there, and keep those that the task accepts."""
        course, cloud, target = crossing.course, crossing.cloud, span.target
        reference = lax.cond(
            (course.task == Task.MOVE) & metropolis.needs_fit(course.moves),
            lambda: Reference.fit(
                cloud.position,
                cloud.log_density(course.weighting.exponent),
                self.max_components,
                least=jnp.where(course.moves > 0, crossing.reference.size, 1),
            ),
            lambda: crossing.reference,
        )
        proposal = self._by_task(
            course,
            admit=lambda: Proposal.certain(cloud.position, jnp.zeros_like(cloud.log_start)),
            transport=lambda: Proposal.certain(*crossing.plan.sums().transport(cloud.position)),
            move=lambda: reference.propose(key, cloud.position, course.tuning.step),
        )

        unmoved = course.task == Task.ADMIT
        alive = ~unmoved | (cloud.log_start > -jnp.inf)
        evaluation = target.extend_or_evaluate(
            unmoved, proposal.position, cloud.memory, span[1:4], alive
        )
        log_start = lax.cond(
            unmoved,
            lambda: cloud.log_start,
            lambda: target.prior.log_density(proposal.position) + evaluation.log_old,
        )
        found = Cloud(
            proposal.position,
            log_start,
            evaluation.log_new,
            evaluation.residuals,
            evaluation.memory,
        )

        crossing = crossing._replace(reference=reference, passes=crossing.passes + 1)
        trial = Trial(self, span, crossing, proposal, self.placed(span, found))
        accept, course = self._by_task(course, trial.admit, trial.transport, trial.move)
        course = course._replace(info=course.info.paying(evaluation.tally))
        return crossing._replace(course=course, cloud=resampling.select(accept, trial.found, cloud))

    def _by_task(
        self,
        course: Course,
        admit: Callable[[], Any],
        transport: Callable[[], Any],
        move: Callable[[], Any],
    ) -> Any:
        return lax.switch(course.task, [admit, transport if self.kalman else admit, move])


def _resample(key: PRNGKeyArray, crossing: Crossing) -> Crossing:
    _, weighting, tuning, _, info = crossing.course
    offset = jax.random.uniform(jax.random.fold_in(key, 0))
    cloud = resampling.take(crossing.cloud, resampling.systematic(offset, weighting.log_weights))
    course = crossing.course.then(
        Task.MOVE,
        weighting=weighting._replace(log_weights=weights.uniform(len(cloud.position))),
        tuning=Tuning(jnp.array(False), jnp.zeros(()), jnp.array(False), tuning.step),
        moves=jnp.int32(0),
        info=info.having(
            resamplings=info.resamplings + 1,
            lowest_ess=jnp.minimum(info.lowest_ess, weighting.ess()),
        ),
    )
    return crossing._replace(course=course, cloud=cloud, start=cloud.position)
