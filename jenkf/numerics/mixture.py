"""Mixtures of Student-t components, fitted by expectation maximisation (EM).

Arrays have room for a fixed number of components, and loops stop at the number in use, so a
mixture of one costs what a single component costs. Points are expected roughly whitened.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jenkf.numerics.gaussian import Normal, Points, squared_norms

Count = Int[Array, ""]
PerComponent = Float[Array, "room particles"]


_EM_ITERATIONS = 10


def degrees_of_freedom(dim: int) -> float:
    """Tails as heavy as can be had while a Gaussian target still accepts most proposals."""
    return 4.0 + 2 * dim


class Mixture(NamedTuple):
    """Shares and components, stacked. An unused component has a log share of `-inf`."""

    log_shares: Float[Array, " room"]
    components: Normal

    @classmethod
    def empty(cls, room: int, dim: int) -> "Mixture":
        """No components yet."""
        identity = jnp.broadcast_to(jnp.eye(dim), (room, dim, dim))
        log_shares = jnp.full(room, -jnp.inf, identity.dtype)
        return cls(log_shares, Normal(jnp.zeros((room, dim)), identity, identity))

    def component(self, index: Count) -> Normal:
        """The location and scale of one component."""
        return jax.tree.map(lambda leaf: leaf[index], self.components)

    def log_terms(self, points: Points, size: Count) -> PerComponent:
        """The log of each component's share times its density."""
        dim = points.shape[1]
        dof = degrees_of_freedom(dim)
        constant = math.lgamma((dof + dim) / 2) - math.lgamma(dof / 2)
        constant -= dim / 2 * math.log(dof * math.pi)

        def add(index: Count, terms: PerComponent) -> PerComponent:
            component = self.component(index)
            distance = squared_norms(component.whiten(points))
            log_density = -(dof + dim) / 2 * jnp.log1p(distance / dof) - component.log_volume()
            return terms.at[index].set(self.log_shares[index] + constant + log_density)

        empty = jnp.full((len(self.log_shares), len(points)), -jnp.inf, points.dtype)
        return lax.fori_loop(0, size, add, empty)


def fit(points: Points, size: Count, room: int) -> Mixture:
    """Fit `size` components to equally weighted points, starting from evenly spaced ones."""
    count, dim = points.shape
    index = jnp.arange(room)
    start = Mixture.empty(room, dim)
    seeds = points[(2 * index + 1) * count // (2 * jnp.maximum(size, index + 1))]
    start = Mixture(
        jnp.where(index < size, 0.0, start.log_shares), start.components._replace(mean=seeds)
    )

    def iterate(_: int, mixture: Mixture) -> Mixture:
        membership = jax.nn.softmax(mixture.log_terms(points, size), axis=0)

        def refit(index: Count, mixture: Mixture) -> Mixture:
            fitted = _fit_component(points, membership[index])
            return jax.tree.map(lambda old, new: old.at[index].set(new), mixture, fitted)

        return lax.fori_loop(0, size, refit, mixture)

    return lax.fori_loop(0, jnp.where(size == 1, 1, _EM_ITERATIONS), iterate, start)


def _fit_component(points: Points, membership: Float[Array, " particles"]) -> Mixture:
    count, dim = points.shape
    members = jnp.sum(membership) + 1e-6
    mean = membership @ points / members
    deviations = points - mean[None, :]
    covariance = (membership[:, None] * deviations).T @ deviations / members
    # A component with few members falls back on the whole ensemble's spread.
    ridge = jnp.minimum((dim + 1) / members, 1.0) ** 4 + 100 * jnp.finfo(points.dtype).eps
    factor = lax.linalg.cholesky(covariance + ridge * jnp.eye(dim), symmetrize_input=False)
    return Mixture(jnp.log(members / count), Normal.from_factor(mean, factor))
