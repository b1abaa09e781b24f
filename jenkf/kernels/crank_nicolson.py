"""Metropolis proposals that leave a fitted Student-t mixture invariant.

This is the t-preconditioned Crank-Nicolson proposal (Grumitt, Karamanis and Seljak, arXiv
2407.07781), carried over to mixtures. A particle picks a component by its share of the density
there, and a scale that makes that t a Gaussian. In the Gaussian's standard coordinates it moves

    v -> sqrt(1 - step^2) v + step * noise,

and with probability step^2 it lands in a component drawn afresh. A step of 1 is an independent
draw from the mixture; a small one is a local move. Acceptance depends only on the ratio of the
target to the mixture. Each half of the ensemble uses the mixture fitted to the other.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import erfinv, logsumexp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jenkf.numerics import halves, mixture
from jenkf.numerics.gaussian import Normal, Points, squared_norms
from jenkf.numerics.mixture import Count, Mixture
from jenkf.numerics.sobol import even_uniforms
from jenkf.numerics.weights import Scalar, normalise
from jenkf.problem.evaluation import PerParticle

_SIZES = (1, 3)
# The sd of log(target / fit) over the particles, above which more components are tried.
_POOR_FIT = 0.5
# The gain in mean log density on the other half that more components must bring.
_WORTHWHILE = 0.03


class Proposal(NamedTuple):
    """Where each particle might go.

    Attributes:
        position: The proposed positions.
        log_ratio: The log of the backward over the forward proposal density.
        log_uniform: The uniform draws to accept against.
        log_density: The mixture's at the new position, or `+inf` where no draw was made.
    """

    position: Points
    log_ratio: PerParticle
    log_uniform: PerParticle
    log_density: PerParticle

    @classmethod
    def certain(cls, position: Points, log_volume: PerParticle) -> "Proposal":
        """A deterministic map, with the log determinant of its Jacobian."""
        return cls(position, log_volume, jnp.zeros_like(log_volume), jnp.zeros_like(log_volume))

    def normaliser(self, log_target: PerParticle) -> tuple[Scalar, Scalar]:
        """For independent draws: the target's log integral by importance sampling, and its ESS."""
        log_weights, log_sum = normalise(log_target - self.log_density)
        drawn = jnp.sum(self.log_density < jnp.inf, dtype=log_sum.dtype)
        return log_sum - jnp.log(drawn), jnp.nan_to_num(
            1 / jnp.sum(jnp.exp(2 * log_weights)), posinf=0.0
        )


class Reference(NamedTuple):
    """The mixture that each half of the ensemble moves by, in a frame that whitens them all."""

    frame: Normal
    mixtures: Mixture
    size: Count

    @classmethod
    def empty(cls, num_particles: int, dim: int, most: int) -> "Reference":
        """A placeholder with the shapes of a fit."""
        room = _sizes(num_particles, dim, most)[-1]
        mixtures = jax.tree.map(lambda x: jnp.stack([x, x]), Mixture.empty(room, dim))
        return cls(Normal(jnp.zeros(dim), jnp.eye(dim), jnp.eye(dim)), mixtures, jnp.int32(1))

    @classmethod
    def fit(cls, position: Points, log_target: PerParticle, most: int) -> "Reference":
        """Fit one component to equally weighted particles, and more if one fits badly."""
        size, dim = position.shape
        sizes = _sizes(size, dim, most)
        stride = halves.fitting_stride(size, dim)
        points, log_target = position[::stride], halves.split(log_target[::stride])
        frame = Normal.fit(points, jnp.full(len(points), 1 / len(points)))
        whitened = halves.split(frame.whiten(points))

        def attempt(search: tuple[Count, Reference, Scalar, Scalar]) -> tuple:
            index, best, best_score, _ = search
            count = jnp.asarray(sizes, jnp.int32)[index]
            fits = halves.swap(jax.vmap(lambda u: mixture.fit(u, count, sizes[-1]))(whitened))
            terms = jax.vmap(lambda fit, u: fit.log_terms(u, count))(fits, whitened)
            log_fit = logsumexp(terms, axis=1)
            score = jnp.mean(log_fit)
            better = (index == 0) | (score > best_score + _WORTHWHILE)
            found = (cls(frame, fits, count), score)
            kept = jax.tree.map(lambda a, b: jnp.where(better, a, b), found, (best, best_score))
            return index + 1, *kept, jnp.std(log_target - log_fit)

        def unsatisfied(search: tuple[Count, Reference, Scalar, Scalar]) -> Bool[Array, ""]:
            return (search[0] < len(sizes)) & (search[3] > _POOR_FIT)

        start = (jnp.int32(0), cls.empty(size, dim, most), jnp.zeros(()), jnp.full((), jnp.inf))
        return lax.while_loop(unsatisfied, attempt, start)[1]

    def propose(self, key: PRNGKeyArray, position: Points, step: Scalar) -> Proposal:
        """One proposal for each particle."""
        size, dim = position.shape
        whitened = halves.split(self.frame.whiten(position))
        draws = even_uniforms(key, 2, dim + 6, whitened.shape[1], shuffle=True)
        normals, uniforms = 2**0.5 * erfinv(2 * draws[:, : dim + 1] - 1), draws[:, dim + 1 :]

        def on_half(fit: Mixture, u: Points, normals: Array, uniforms: Array) -> tuple[Array, ...]:
            return _propose(fit, self.size, u, step, normals, uniforms)

        moved, log_ratio, log_density = jax.vmap(on_half)(
            self.mixtures, whitened, normals, uniforms[:, 1:]
        )
        return Proposal(
            self.frame.colour(halves.join(moved, size)),
            halves.join(log_ratio, size),
            halves.join(jnp.log(uniforms[:, 0]), size),
            halves.join(log_density, size) - self.frame.log_volume(),
        )


def _sizes(num_particles: int, dim: int, most: int) -> tuple[int, ...]:
    """The numbers of components that half of the particles can pay for."""
    affordable = max(1, min(most, num_particles // (12 * (dim + 1))))
    return tuple(sorted({min(size, affordable) for size in (*_SIZES, most)}))


def _propose(
    fit: Mixture,
    size: Count,
    points: Points,
    step: Scalar,
    normals: Float[Array, "dim+1 half"],
    uniforms: Float[Array, "4 half"],
) -> tuple[Points, PerParticle, PerParticle]:
    dim = points.shape[1]
    dof = mixture.degrees_of_freedom(dim)
    terms = fit.log_terms(points, size)
    log_before = logsumexp(terms, axis=0)
    source = _choose(jnp.exp(terms - log_before[None, :]), uniforms[0], size)
    fresh = _choose(jnp.exp(fit.log_shares)[:, None], uniforms[1], size)
    destination = jnp.where(uniforms[2] < step**2, fresh, source)

    def by_component(labels: Int[Array, " half"], convert: Callable, points: Points) -> Points:
        def fill(index: Count, result: Points) -> Points:
            converted = convert(fit.component(index), points)
            return jnp.where((labels == index)[:, None], converted, result)

        return lax.fori_loop(0, size, fill, points)

    standard = by_component(source, Normal.whiten, points)
    # A full step forgets the old scale too, so that it is a draw from the mixture itself.
    remembers = step < 1
    gamma, drawn = _gamma((dof + remembers.astype(step.dtype) * dim) / 2, normals[dim], uniforms[3])
    scale = jnp.sqrt((dof + remembers * squared_norms(standard)) / (2 * gamma))
    standard = jnp.sqrt(1 - step**2) * standard + (step * scale)[:, None] * normals[:dim].T
    moved = by_component(destination, Normal.colour, standard)
    log_after = logsumexp(fit.log_terms(moved, size), axis=0)
    return (
        moved,
        jnp.where(drawn, log_before - log_after, -jnp.inf),
        jnp.where(drawn, log_after, jnp.inf),
    )


def _choose(
    shares: Float[Array, "room #half"], uniform: PerParticle, size: Count
) -> Int[Array, " half"]:
    passed, cumulative = jnp.zeros(len(uniform), size.dtype), jnp.zeros_like(shares[0])
    for share in shares[:-1]:
        cumulative += share
        passed += cumulative < uniform
    return jnp.minimum(passed, size - 1)


def _gamma(
    shape: Scalar, normal: PerParticle, uniform: PerParticle
) -> tuple[PerParticle, Bool[Array, " half"]]:
    """One round of Marsaglia and Tsang's gamma sampler, and whether it succeeded.

    It fails about once in a hundred, whatever the particle's position, so refusing the move then
    is exact. That saves the rejection loop, which is slow to compile and to run.
    """
    offset = shape - 1 / 3
    cube = jnp.maximum(1 + normal / (9 * offset) ** 0.5, 1e-6) ** 3
    drawn = jnp.log(uniform) < normal**2 / 2 + offset * (1 - cube + jnp.log(cube))
    return jnp.where(drawn, offset * cube, shape), drawn
