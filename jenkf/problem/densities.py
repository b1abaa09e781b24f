"""The density of any NumPyro distribution, zero wherever the distribution has no meaning.

`log_prob` is a formula, which goes on giving numbers for a negative rate or a value outside the
support. NumPyro checks no traced parameter, its check of values can be switched off, and a
distribution that is built from others often states a `support` that is not its own.
"""

import copy
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Bool, Float
from numpyro.distributions import constraints, transforms
from numpyro.distributions.util import lazy_property

from jenkf.numerics.weights import Scalar

Mask = Bool[Array, "*batch"]

WRAPPERS = (dist.ExpandedDistribution, dist.Independent, dist.MaskedDistribution)
HURDLES = (dist.HurdleProbs, dist.HurdleLogits)
CENSORED = (
    dist.LeftCensoredDistribution, dist.RightCensoredDistribution, dist.IntervalCensoredDistribution
)  # fmt: skip
_MIXTURES = (dist.MixtureGeneral, dist.MixtureSameFamily)
_ADDING = (*_MIXTURES, *HURDLES, *CENSORED, dist.FoldedDistribution)
"""These ask their parts about values that may lie outside the parts' own supports."""
_NOT_ENFORCED = (constraints.real, constraints.positive_definite_circulant_vector)
"""An infinite bound or logit has a meaning. The second trips on rounding; its FFT is checked."""
_WISHARTS = (dist.WishartCholesky, dist.InverseWishartCholesky)


def log_prob(d: dist.Distribution, value: Array) -> Float[Array, "*batch"]:
    """`d.log_prob(value)`, but `-inf` outside the support."""
    return jnp.where(contains(d, value), log_prob_within(d, value), -jnp.inf)


def log_prob_within(d: dist.Distribution, value: Array) -> Float[Array, "*batch"]:
    """The same for a value that is known to lie in the support, to rounding."""
    d = copy.copy(d)
    d._validate_args = False
    if isinstance(d, _ADDING + WRAPPERS) or is_plainly_transformed(d):
        density = log_prob if isinstance(d, _ADDING) else log_prob_within
        for name, held in list(vars(d).items()):
            if isinstance(held, dist.Distribution):
                setattr(d, name, _using(density, held))
            elif isinstance(held, list) and all(isinstance(x, dist.Distribution) for x in held):
                setattr(d, name, [_using(density, part) for part in held])
    if isinstance(d, dist.TwoSidedTruncatedDistribution) and hasattr(d.base_dist, "log_cdf"):
        d._log_diff_tail_probs = _log_mass_between_bounds(d)
    if isinstance(d, dist.GaussianCopula):
        # A `cdf` that rounds to 0 would be read as 37 sds out, where the density is immense.
        resolved = _for_events(d.marginal_dist.cdf(value) > 0, 1)
        return jnp.where(resolved, d.log_prob(value), -jnp.inf)
    if isinstance(d, CENSORED):
        value = jnp.clip(value, *stated_ends(d))  # A limit may lie where the `cdf` has no meaning.
    # Distributions over a few outcomes index with the value.
    return d.log_prob(jnp.asarray(value).astype(int) if d.has_enumerate_support else value)


def contains(d: dist.Distribution, value: Array) -> Mask:
    """Whether `value` lies in the support."""
    if isinstance(d, dist.Independent):
        return _for_events(contains(d.base_dist, value), d.reinterpreted_batch_ndims)
    if isinstance(d, dist.MaskedDistribution):
        return contains(d.base_dist, value) | jnp.logical_not(d._mask)
    if isinstance(d, dist.ExpandedDistribution):
        return contains(d.base_dist, value)
    if isinstance(d, CENSORED):
        low, high = stated_ends(d)
        possible = value >= low if isinstance(d, dist.LeftCensoredDistribution) else value <= high
        return jnp.where(getattr(d, "censored", False), possible, contains(d.base_dist, value))
    if isinstance(d, HURDLES):
        return (value == 0) | contains(d.base_dist, value)
    if isinstance(d, dist.MixtureGeneral):
        within = (contains(component, value) for component in d.component_distributions)
        stated = True if d._support is None else d._support(value)
        return functools.reduce(jnp.logical_or, within) & stated
    if isinstance(d, dist.GaussianCopula):
        return _for_events(contains(d.marginal_dist, value), 1)
    if isinstance(d, dist.FoldedDistribution):
        return d.support(value) & (contains(d.base_dist, value) | contains(d.base_dist, -value))
    if is_plainly_transformed(d):
        return _in_image(d, value)
    return jnp.asarray(True if d.support is None else d.support(value))


def is_valid(d: dist.Distribution, closed: bool | None = None) -> Mask:
    """Whether the parameters make a distribution. NaN counts as valid: it marks a failed run.

    Args:
        d: The distribution.
        closed: Whether a parameter that must be positive may be 0. By default so for counts,
            where a rate of 0 has a limit: the count is 0.
    """
    closed = is_discrete(d) if closed is None else closed
    own = [holds for _, _, holds in requirements(d, closed)]
    return _throughout(d, own, lambda part: is_valid(part, closed))


def has_nan(d: dist.Distribution) -> Mask:
    """Whether any parameter is NaN."""
    own = [~jnp.isnan(x) for x in arguments(d).values()]
    return ~_throughout(d, own, lambda part: ~has_nan(part))


def requirements(d: dist.Distribution, closed: bool = False) -> Iterator[tuple[str, str, Any]]:
    """For each of its own parameters: the name, what it must be, and where it is that or NaN."""
    for name, value in arguments(d).items():
        constraint = d.arg_constraints[name]
        elementary = getattr(constraint, "base_constraint", constraint)
        if constraints.is_dependent(constraint) or any(elementary is x for x in _NOT_ENFORCED):
            continue
        xp = jnp if isinstance(value, jax.Array) else np
        if constraint is constraints.positive:
            wanted, holds = "above 0", value >= 0 if closed else value > 0
        elif constraint is constraints.positive_definite and xp is jnp:
            wanted, holds = "positive definite", is_covariance(value, jnp.linalg.cholesky(value))
        else:
            wanted, holds = f"in {constraint}", constraint(value)
        events = tuple(range(np.ndim(holds), value.ndim))
        yield name, wanted, holds | xp.isnan(value).any(axis=events)
    if isinstance(d, _WISHARTS):
        least = d.event_shape[-1] - 1
        yield "concentration", f"above {least}", ~(_as_array(d.concentration) <= least)
    if {"low", "high"} <= set(d.arg_constraints) and not is_discrete(d):
        yield "low", "below `high`", ~(_as_array(d.low) >= _as_array(d.high))


def arguments(d: dist.Distribution) -> dict[str, Any]:
    """The parameters that it holds, or that are quick to get. Untraced ones are NumPy arrays."""
    names = (
        name
        for name in d.arg_constraints
        if name in vars(d) or not isinstance(getattr(type(d), name, None), lazy_property)
    )
    values = {name: getattr(d, name, None) for name in names}
    kinds = int | float | np.ndarray | np.generic | jax.Array
    return {name: _as_array(x) for name, x in values.items() if isinstance(x, kinds)}


def is_covariance(matrix: Array, factor: Array) -> Scalar:
    """Whether a matrix is symmetric and positive definite, given its Cholesky `factor`."""
    scale = jnp.sqrt(jnp.diagonal(matrix, axis1=-2, axis2=-1))
    asymmetry = jnp.abs(matrix - jnp.swapaxes(matrix, -1, -2))
    symmetric = asymmetry <= 1e-4 * scale[..., :, None] * scale[..., None, :]
    return _for_events(symmetric, 2) & _for_events(jnp.diagonal(factor, 0, -2, -1) > 0, 1)


def parts(d: dist.Distribution) -> Iterator[dist.Distribution]:
    """The distributions that it is directly built from."""
    for held in vars(d).values():
        for part in held if isinstance(held, list | tuple) else (held,):
            if isinstance(part, dist.Distribution):
                yield part


def sources(d: dist.Distribution) -> Iterator[dist.Distribution]:
    """It, and all the distributions whose draws become its own. Not so a mixture's weights."""
    yield d
    for part in parts(d):
        if not (isinstance(d, _MIXTURES) and part is d.mixing_distribution):
            yield from sources(part)


def is_discrete(d: dist.Distribution) -> bool:
    """Whether it states a discrete support."""
    return not is_plainly_transformed(d) and d.support is not None and d.support.is_discrete


def is_plainly_transformed(d: dist.Distribution) -> bool:
    """Whether it states the range of its last transform as its support, whatever came before."""
    return getattr(type(d), "support", None) is dist.TransformedDistribution.support


def stated_ends(d: dist.Distribution) -> tuple[Any, Any]:
    """The bounds on each element that its `support` states, or infinities."""
    support = getattr(d.support, "base_constraint", d.support)
    return getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)


def steps(chain: list[transforms.Transform]) -> Iterator[transforms.Transform]:
    """The transforms in order, with compositions taken apart."""
    for step in chain:
        yield from steps(step.parts) if isinstance(step, transforms.ComposeTransform) else (step,)


def _states_its_range(step: transforms.Transform) -> bool:
    """These two repeat the `domain` that they were told, by default the whole line."""
    return not isinstance(step, transforms.AffineTransform | transforms.ExpTransform)


def _throughout(
    d: dist.Distribution, own: list[Any], of_part: Callable[[dist.Distribution], Mask]
) -> Mask:
    """For each member of the batch, whether its `own` masks and those of its parts all hold."""
    masks = list(own)
    for part in parts(d):
        mixed = isinstance(d, dist.MixtureSameFamily) and part is d.component_distribution
        masks.append(_for_events(of_part(part), int(mixed)))
    every = jnp.ones(d.batch_shape, bool)
    for mask in masks:
        mask = _for_events(mask, max(np.ndim(mask) - every.ndim, 0))
        fits = all(n in (1, m) for n, m in zip(mask.shape[::-1], every.shape[::-1], strict=False))
        every &= mask if fits else mask.all()
    return every | jnp.logical_not(d._mask) if isinstance(d, dist.MaskedDistribution) else every


def _using(density: Callable[..., Array], d: dist.Distribution) -> dist.Distribution:
    twin: Any = copy.copy(d)
    twin.log_prob = lambda value, intermediates=None: density(d, value)
    return twin


def _in_image(d: dist.TransformedDistribution, value: Array) -> Mask:
    batch = np.ndim(value) - d.event_dim
    inside = jnp.asarray(True)
    for step in reversed(list(steps(d.transforms))):
        if _states_its_range(step):
            holds = jnp.asarray(step.codomain(value))
            inside &= _for_events(holds, max(holds.ndim - max(batch, len(d.batch_shape)), 0))
        value = step.inv(value)
    return inside & _for_events(
        contains(d.base_dist, value), len(d.base_dist.batch_shape) - len(d.batch_shape)
    )


def _log_mass_between_bounds(d: dist.TwoSidedTruncatedDistribution) -> Array:
    """Taken in the lower tail, as in the upper one both probabilities round to 1."""
    base, mirrored = d.base_dist, d.low > d.base_dist.loc
    ends = (
        jnp.where(mirrored, 2 * base.loc - d.high, d.low),
        jnp.where(mirrored, 2 * base.loc - d.low, d.high),
    )
    # An infinite bound must not reach the formula, whose gradient would be NaN.
    low, high = (
        jnp.where(jnp.isinf(end), limit, base.log_cdf(jnp.where(jnp.isinf(end), base.loc, end)))
        for end, limit in zip(ends, (-jnp.inf, 0.0), strict=True)
    )
    return high + jnp.log(-jnp.expm1(low - high))


def _for_events(mask: Array, dims: int) -> Mask:
    return jnp.all(mask, axis=tuple(range(-min(dims, jnp.ndim(mask)), 0)))


def _as_array(value: Any) -> Any:
    return value if isinstance(value, jax.core.Tracer) else np.asarray(value)
