"""Where a distribution lies and how wide it is, for the kernels and searches that steer by that."""

import contextlib
import math

import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, Float

from jenkf.problem import densities

Moments = tuple[Float[Array, "*shape"], Float[Array, "*shape"]]


def moments(d: dist.Distribution) -> Moments:
    """The mean and variance; stand-ins where they do not exist or are unknown; else NaN."""
    found: list[Array] = [jnp.asarray(jnp.nan)] * 2
    with contextlib.suppress(NotImplementedError):
        found = list(_stand_ins(d))
    for index, name in enumerate(() if isinstance(d, densities.WRAPPERS) else ("mean", "variance")):
        # The base of a truncation keeps its shape as its parameters gain dimensions, and can then
        # not broadcast its own moments.
        with contextlib.suppress(NotImplementedError, ValueError):
            exact = getattr(d, name)
            found[index] = jnp.where(jnp.isfinite(exact), exact, found[index])
    mean, variance, _ = jnp.broadcast_arrays(*found, jnp.zeros(d.shape()))
    return mean, variance


def _stand_ins(d: dist.Distribution) -> Moments:
    unknown = jnp.asarray(jnp.nan)
    if isinstance(d, dist.CategoricalProbs | dist.CategoricalLogits):
        return _of_mixture(d.probs, jnp.arange(d.probs.shape[-1]), jnp.zeros(()))
    if isinstance(d, dist.MixtureSameFamily) and not d.event_shape:
        return _of_mixture(d.mixing_distribution.probs, *moments(d.component_distribution))
    if isinstance(d, dist.MixtureGeneral) and not d.event_shape:
        each = zip(*map(moments, d.component_distributions), strict=True)
        stacked = (jnp.stack(jnp.broadcast_arrays(*values), axis=-1) for values in each)
        return _of_mixture(d.mixing_distribution.probs, *stacked)
    if isinstance(d, dist.MultivariateStudentT):
        return d.loc, jnp.sum(d.scale_tril**2, axis=-1)
    base = getattr(d, "marginal_dist", getattr(d, "base_dist", None))
    known = type(d).__module__.startswith("numpyro.") or isinstance(d, dist.TransformedDistribution)
    if base is None or not known:
        scale = jnp.asarray(getattr(d, "scale", unknown))
        return jnp.asarray(getattr(d, "loc", unknown)), scale**2
    mean, variance = moments(base)
    if isinstance(d, dist.FoldedDistribution):
        return jnp.hypot(mean, jnp.sqrt(variance * 2 / math.pi)), variance
    if isinstance(d, dist.TransformedDistribution):
        points = [mean + shift * jnp.sqrt(variance) for shift in (0.0, -0.1, 0.1)]
        for step in d.transforms:
            points = list(map(step, points))
        # Along one direction, only a map that keeps the channels apart shows their spreads.
        apart = all(step.domain.event_dim == 0 for step in d.transforms)
        return points[0], ((points[2] - points[1]) / 0.2) ** 2 if apart else unknown
    # A value that is masked or censored does not say where the distribution should lie.
    if isinstance(d, dist.MaskedDistribution):
        said = jnp.reshape(d._mask, jnp.shape(d._mask) + (1,) * d.event_dim)
    else:
        said = jnp.logical_not(getattr(d, "censored", False))
    return jnp.where(said, mean, unknown), variance


def _of_mixture(shares: Array, means: Array, variances: Array) -> Moments:
    mean = jnp.sum(shares * means, axis=-1)
    return mean, jnp.sum(shares * (variances + (means - mean[..., None]) ** 2), axis=-1)
