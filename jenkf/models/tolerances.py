"""How much error a step may make, in terms that do not depend on units.

Each component is held to `rtol` of its own size. That alone cannot be met by one that is zero or
is made of rounding error, and it is wasted on one that has died away. `floor` adds a term for
each of these, which it takes from the solution itself.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

States = Float[Array, "state particles"]
PerParticle = Float[Array, " particles"]

# A field that jumps looks like boundless rounding error. So no more than this share of the
# largest component is ever put down to rounding.
_MOST_ROUNDING = 1e-10


class Tolerances(NamedTuple):
    """The numbers that steer the solver. They are traced, so other values compile nothing.

    Attributes:
        rtol: The error allowed in a step, as a share of each component.
        atol: An absolute error that is allowed besides.
        depth: A component below this share of its own peak so far counts as that large.
        onset: One that starts at 0 has no peak yet. Until a step first resolves it, it counts as
            this share of the largest peak.
        max_step: The longest step.
        max_steps: The most steps from one row or jump to the next.
        patience: An explicit solver gives a stiff particle up if it would take this many times
            the work of an implicit one.
    """

    rtol: Any = 1e-6
    atol: Any = 0.0
    depth: Any = 1e-18
    onset: Any = 1e-6
    max_step: Any = math.inf
    max_steps: Any = 4096
    patience: Any = math.inf

    def in_precision(self, dtype: Any) -> "Tolerances":
        """As arrays, and no stricter than this type can be."""
        cast = Tolerances(*(jnp.asarray(value).astype(dtype) for value in self))
        precision = jnp.finfo(dtype)
        return cast._replace(
            rtol=jnp.maximum(cast.rtol, 4 * precision.eps),
            atol=jnp.maximum(cast.atol, precision.tiny / precision.eps),
        )

    def floor(self, peak: States, rounding: States) -> States:
        """The error allowed in a component however small it is.

        `rounding` is what rounding errors in the field can add to it in this step.
        """
        largest = jnp.max(peak, axis=0, keepdims=True)
        least = jnp.where(peak > 0, self.depth * peak, self.onset * largest)
        most_rounding = max(_MOST_ROUNDING, 16 * float(jnp.finfo(peak.dtype).eps)) * largest
        return self.atol + self.rtol * least + jnp.minimum(rounding, most_rounding)
