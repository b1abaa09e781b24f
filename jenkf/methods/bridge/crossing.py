"""The state of an ensemble on its way from one posterior to the next."""

import enum
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jenkf.kernels.crank_nicolson import Reference
from jenkf.kernels.transport import Anchor, Regression
from jenkf.methods.base import Info
from jenkf.models.base import Index, Memory
from jenkf.numerics import weights
from jenkf.numerics.gaussian import Points
from jenkf.numerics.weights import LogWeights, Scalar
from jenkf.problem.evaluation import PerParticle, Residuals
from jenkf.problem.target import Target

STAGE_ESS = 0.5
"""The share of the particles that stays effective in one tempering stage."""

NEARLY_LINEAR = 1.0
"""The unexplained variance, in noise units, that transports may cross between Metropolis moves.

More would save passes, but on a chaotic model it loses tails that later become the main mode.
"""


class Task(enum.IntEnum):
    """What comes next. The first three each take one pass of the model over the ensemble."""

    ADMIT = 0
    TRANSPORT = 1
    MOVE = 2
    PLAN = 3
    RESAMPLE = 4
    DONE = 5


class Settings(Protocol):
    """What the engine reads from a method."""

    @property
    def kalman(self) -> bool: ...
    @property
    def ess_threshold(self) -> float: ...
    @property
    def max_moves(self) -> int: ...
    @property
    def max_components(self) -> int: ...


class Span(NamedTuple):
    """The new rows.

    Attributes:
        target: What they belong to.
        first: The first of them.
        stop: The row after the last.
        window: How many slots their residuals get.
        gain_is_likelihood: False if the gain holds more than their residuals can tell.
    """

    target: Target
    first: Index
    stop: Index
    window: int
    gain_is_likelihood: Bool[Array, ""] | bool = True


class Cloud(NamedTuple):
    """The particles, with all that is known of each."""

    position: Points
    log_start: PerParticle
    log_gain: PerParticle
    residuals: Residuals
    memory: Memory

    def log_density(self, exponent: Scalar) -> PerParticle:
        """The log of `start * gain^exponent`."""
        tempered = jnp.where(exponent > 0, exponent * self.log_gain, 0.0)
        return weights.discard_invalid(self.log_start + tempered)


class Weighting(NamedTuple):
    """The weights and the evidence that make a cloud stand for the density at `exponent`."""

    log_weights: LogWeights
    log_evidence: Scalar
    exponent: Scalar

    def further(self, distance: Scalar) -> Scalar:
        """The exponent `distance` ahead, and exactly 1 at the end."""
        return jnp.where(distance >= 1 - self.exponent, 1.0, self.exponent + distance)

    def advanced(self, distance: Scalar, log_increments: PerParticle) -> "Weighting":
        """Go `distance` ahead by these increments of the weights."""
        log_weights, log_sum = weights.normalise(self.log_weights + log_increments)
        return Weighting(log_weights, self.log_evidence + log_sum, self.further(distance))

    def tempered(self, distance: Scalar, cloud: Cloud) -> "Weighting":
        """Go `distance` ahead by reweighting alone."""
        return self.advanced(distance, jnp.where(distance > 0, distance * cloud.log_gain, 0.0))

    def ess(self) -> Scalar:
        """The effective sample size."""
        return weights.effective_size(self.log_weights)


class Tuning(NamedTuple):
    """What one refresh leaves for the next.

    Attributes:
        anchored: False while the anchor is yet to be set at the ensemble as it stands.
        drift: The nonlinearity that transports have crossed since the last Metropolis moves.
        met_void: Whether the density is zero somewhere near the particles. A transport would then
            leave a hole in the ensemble that no weight shows.
        step: Of the Metropolis moves.
    """

    anchored: Bool[Array, ""]
    drift: Scalar
    met_void: Bool[Array, ""]
    step: Scalar


class Extras(NamedTuple):
    """The adaptive methods' own part of a `State`. Without Kalman transport there is no anchor."""

    anchor: Anchor | None
    tuning: Tuning


class Course(NamedTuple):
    """Where the crossing stands: all that the verdict on a pass can change.

    Attributes:
        task: What comes next.
        weighting: The weights at the present exponent.
        tuning: What is kept for later refreshes.
        moves: How many Metropolis moves have followed the last resampling.
        info: The report so far.
    """

    task: Int[Array, ""]
    weighting: Weighting
    tuning: Tuning
    moves: Int[Array, ""]
    info: Info

    def then(self, task: Task | Array, **changes: Any) -> "Course":
        """Set the next task, and whatever else has changed."""
        return self._replace(task=jnp.asarray(task, jnp.int32), **changes)


class Plan(NamedTuple):
    """The next stage.

    Attributes:
        anchor: The Kalman sums up to the present exponent.
        regression: The new rows, linearised around the anchor.
        distance: How far ahead a transport would lead.
        reweighted: The weights as far ahead as reweighting alone can go.
    """

    anchor: Anchor | None
    regression: Regression | None
    distance: Scalar
    reweighted: Weighting

    def sums(self) -> Anchor:
        """The Kalman sums at `distance` ahead."""
        assert self.anchor is not None and self.regression is not None
        return self.anchor.add(self.regression, self.distance)


class Crossing(NamedTuple):
    """Everything that changes on the way.

    Attributes:
        course: Where it stands.
        cloud: The particles.
        plan: The next stage, or the present one.
        start: The positions at the last resampling.
        reference: The mixture that Metropolis proposals come from.
        passes: How many there have been.
    """

    course: Course
    cloud: Cloud
    plan: Plan
    start: Points
    reference: Reference
    passes: Int[Array, ""]
