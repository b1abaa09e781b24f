"""Maps from the real line onto a distribution's support."""

from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, Float
from numpyro.distributions import constraints, transforms


class Sinh(transforms.ParameterFreeTransform):
    """Linear near zero and exponential far from it: turns power-law tails into exponential ones."""

    domain = constraints.real
    codomain = constraints.real

    def __call__(self, x: Any) -> Array:
        return jnp.sinh(x)

    def _inverse(self, y: Any) -> Array:
        return jnp.arcsinh(y)

    def log_abs_det_jacobian(
        self, x: Any, y: Any, intermediates: Any = None
    ) -> Float[Array, "..."]:
        return jnp.logaddexp(x, -x) - jnp.log(2.0)


def innermost(distribution: dist.Distribution) -> dist.Distribution:
    """The distribution inside any `expand` or `to_event`."""
    while isinstance(distribution, dist.ExpandedDistribution | dist.Independent):
        distribution = distribution.base_dist
    return distribution


def onto_support(distribution: dist.Distribution) -> transforms.Transform:
    """NumPyro's bijection, except that power-law tails are tamed so that moments exist."""
    base = innermost(distribution)
    if isinstance(base, dist.Cauchy | dist.StudentT):
        scale = base.scale
    elif isinstance(base, dist.MultivariateStudentT):
        scale = jnp.linalg.norm(base.scale_tril, axis=-1)
    else:
        return transforms.biject_to(distribution.support)
    return transforms.ComposeTransform([Sinh(), transforms.AffineTransform(base.loc, scale)])
