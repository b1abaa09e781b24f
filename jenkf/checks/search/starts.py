"""Where climbs start. Each kind of start finds another kind of mode."""

import itertools

import numpy as np

from jenkf.checks.search.posterior import Points, Posterior

_CANDIDATES_PER_START = 12
# A rearranged mode whose log prior is this much lower cannot hold mass, even if it fits as well.
_IMPLAUSIBLE = 12.0
_MOST_PAIRS_FOR_DOUBLE_SWAPS = 70


def scattered(posterior: Posterior, count: int, best: Points, thorough: bool) -> Points:
    """Starts from the prior, and variants of the `best` points with a few coordinates redrawn.

    The variants find a peak or a frequency that sits elsewhere while all else is right. Most starts
    are the highest of many candidates. Some are taken as they come, since a narrow mode's basin can
    be low everywhere but at its centre.
    """
    rng, dim = posterior.rng, posterior.dim
    size = count * _CANDIDATES_PER_START * (4 if thorough else 1)
    candidates = posterior.draw_prior(size)
    varied = np.arange(size) % 2 == 1 if len(best) and dim > 1 else np.zeros(size, bool)
    if varied.any():
        position = posterior.positions(candidates)
        redrawn = rng.random((size, dim)).argsort(axis=1) < rng.geometric(0.5, (size, 1))
        base = posterior.positions(best)[rng.integers(len(best), size=size)]
        candidates = posterior.points(np.where(varied[:, None] & ~redrawn, base, position))
    height = posterior.log_density(candidates)

    chosen = []
    for kind in np.unique(varied):
        own = np.flatnonzero(varied == kind)
        share = count if not varied.any() else (count + ~kind) // 2
        # Variants that changed next to nothing would be the highest, and lead straight back.
        if kind:
            own = own[
                np.argsort(
                    height[own] > np.quantile(height[own], 0.9, method="lower"), kind="stable"
                )
            ]
        by_chance = own[np.argsort(height[own] == -np.inf, kind="stable")][: share // 2]
        rest = np.setdiff1d(own, by_chance)
        chosen += [by_chance, rest[np.argsort(-height[rest])][: share - len(by_chance)]]
    return candidates[np.concatenate(chosen)]


def rearranged(posterior: Posterior, count: int, peak: Points) -> Points:
    """The highest images of one peak under swaps and changes of sign.

    Models whose terms can trade places, or that see only a square, have such modes. They fit as
    well as the original, so no residual gives them away.
    """
    position, dim = posterior.positions(peak)[0], posterior.dim
    pairs = list(itertools.combinations(range(dim), 2))
    swaps: list[tuple[tuple[int, int], ...]] = [(pair,) for pair in pairs]
    if len(pairs) <= _MOST_PAIRS_FOR_DOUBLE_SWAPS:
        swaps += [(a, b) for a, b in itertools.combinations(pairs, 2) if len({*a, *b}) == 4]
    # Terms that are named alike lie a constant distance apart: side by side, or interleaved.
    for shift, length in itertools.product(range(1, dim // 2 + 1), range(3, dim // 2 + 1)):
        strides = (1,) if shift >= length else ()
        for stride in (*strides, *range(shift + 1, dim // (length - 1) + 1)):
            firsts = range(dim - shift - stride * (length - 1))
            swaps += [tuple((i, i + shift) for i in range(f, dim, stride)[:length]) for f in firsts]
    orders = np.tile(np.arange(dim), (len(swaps), 1))
    for order, swap in zip(orders, swaps, strict=True):
        for first, second in swap:
            order[first], order[second] = second, first
    signs = 1 - 2 * np.eye(dim)
    both = [signs[a] * signs[b] for a, b in pairs if len(pairs) <= _MOST_PAIRS_FOR_DOUBLE_SWAPS]
    images = posterior.points(np.vstack([position[orders], position * np.vstack([signs, *both])]))

    plausible = np.sum(images**2, axis=1) / 2 < np.sum(peak**2) / 2 + _IMPLAUSIBLE
    images = posterior.rng.permutation(images[plausible])[: 64 * count]
    if not len(images):
        return images
    return images[np.argsort(-posterior.log_density(images))[:count]]


def possible(posterior: Posterior, wanted: int, most: int) -> Points:
    """Prior draws with a likelihood above zero, until there are `wanted` or `most` were drawn."""
    found, size = [np.zeros((0, posterior.dim))], posterior.fit.num_particles
    for _ in range(-(-most // size)):
        drawn = posterior.draw_prior(size)
        found.append(drawn[posterior.log_density(drawn) > -np.inf])
        if sum(map(len, found)) >= wanted:
            break
    return np.concatenate(found)[:wanted]
