"""A problem's answer, by importance sampling around the known truth, and the verdict on a sample.

It is plain NumPy and SciPy, and shares no code with the sampler. Each known mode gets a *core*, an
ellipsoid that holds most of it. A core's mass is exact whatever other modes there may be.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.special import gammaln, logsumexp, softmax

TOLERANCE = 0.3
_LEAST_ESS = 400
_DOF = 6


class Mode(NamedTuple):
    """`below` is the share of the core that lies below its mean, in each coordinate."""

    mean: np.ndarray
    factor: np.ndarray
    log_mass: float
    below: np.ndarray

    def contains(self, points):
        whitened = np.linalg.solve(self.factor, (points - self.mean).T)
        return np.sum(whitened**2, axis=0) < stats.chi2.ppf(0.95, len(self.mean))


def coordinates(family, values):
    """Logarithms of the parameters whose priors span decades, and the others as they are."""
    columns = [
        np.log(values[name]) if kind.startswith("log") else values[name]
        for name, (kind, _, _) in family.prior.items()
    ]
    return np.column_stack(columns)


def distributions(family):
    """The prior of each coordinate."""
    make = {
        "log": lambda a, b: stats.norm(np.log(a), b),
        "loguniform": lambda a, b: stats.uniform(np.log(a), np.log(b / a)),
        "normal": stats.norm,
        "uniform": lambda a, b: stats.uniform(a, b - a),
    }
    return [make[kind](a, b) for kind, a, b in family.prior.values()]


def natural(family, points):
    return {
        name: np.exp(x) if kind.startswith("log") else x
        for (name, (kind, _, _)), x in zip(family.prior.items(), points.T, strict=True)
    }


def log_likelihood(family, draw, points):
    p = {name: x[:, None] for name, x in natural(family, points).items()}
    misses = family.curve(draw.times, p, np) - draw.values
    if isinstance(dof := family.noise, int):
        constant = gammaln((dof + 1) / 2) - gammaln(dof / 2) - np.log(dof * np.pi) / 2
        scores = constant - (dof + 1) / 2 * np.log1p(misses**2 / dof)
    else:
        sd = p["sigma"] if family.noise == "unknown" else family.noise
        scores = -((misses / sd) ** 2) / 2 - np.log(sd * np.sqrt(2 * np.pi))
    return np.nan_to_num(scores.sum(axis=1), nan=-np.inf, neginf=-np.inf)


def answer(family, draw, rng):
    """The modes near the draw's hints, or None if one that matters cannot be weighed well."""
    priors = distributions(family)

    def log_density(points):
        log_prior = sum(prior.logpdf(x) for prior, x in zip(priors, points.T, strict=True))
        return log_prior + log_likelihood(family, draw, points)

    found = []
    with np.errstate(all="ignore"):
        for hint in draw.hints:
            mean, factor = _laplace(log_density, coordinates(family, hint)[0])
            if not any(mode.contains(mean[None])[0] for mode, _ in found):
                found.append(_weighed(log_density, mean, factor, rng))
    total = logsumexp([mode.log_mass for mode, _ in found])
    found = [(mode, ess) for mode, ess in found if mode.log_mass > total - 6]
    if not found or min(ess for _, ess in found) < _LEAST_ESS:
        return None
    modes = []
    for mode, _ in sorted(found, key=lambda pair: -pair[0].log_mass):
        if not any(kept.contains(mode.mean[None])[0] for kept in modes):
            modes.append(mode)
    return modes


def is_right(family, modes, samples, weights, log_evidence):
    """Whether the evidence reaches the known mass, and each core holds its share, well centred."""
    if log_evidence < logsumexp([mode.log_mass for mode in modes]) - TOLERANCE:
        return False
    points = coordinates(family, samples)
    for mode in modes:
        inside = weights * mode.contains(points)
        share, expected = inside.sum(), np.exp(mode.log_mass - log_evidence)
        if abs(share - expected) > 0.02 + (1 - np.exp(-TOLERANCE)) * max(share, expected):
            return False
        if share > 0.1 and np.abs(inside @ (points < mode.mean) / share - mode.below).max() > 0.2:
            return False
    return True


def _laplace(log_density, start):
    """Newton's method on central differences, in a frame that follows the curvature."""
    dim = len(start)
    mean, factor = start, 1e-3 * np.eye(dim)
    signs = np.array([(1, 1), (1, -1), (-1, 1), (-1, -1)])
    unit = np.eye(dim)
    stencil = signs[:, 0, None, None, None] * unit[:, None] + signs[:, 1, None, None, None] * unit
    for _ in range(40):
        values = log_density(mean + 0.01 * stencil.reshape(-1, dim) @ factor.T).reshape(4, dim, dim)
        if not np.isfinite(values).all():
            break
        gradient = np.diag(values[0] - values[3]) / 0.04
        curvature, axes = np.linalg.eigh((values[1] + values[2] - values[0] - values[3]) / 4e-4)
        curvature = np.maximum(np.abs(curvature), 0.01)
        steps = 0.5 ** np.arange(12)[:, None] * (factor @ axes @ (gradient @ axes / curvature))
        candidates = np.vstack([mean, mean + steps])
        best = np.argmax(log_density(candidates))
        mean, factor = candidates[best], factor @ axes / np.sqrt(curvature)
        if gradient @ gradient < 1e-2 and np.abs(np.log(curvature)).max() < 0.2:
            break
    return mean, factor


def _weighed(log_density, mean, factor, rng):
    dim = len(mean)
    standard = stats.multivariate_t(np.zeros(dim), df=_DOF, seed=rng)

    def sample(count):
        unit = standard.rvs(count).reshape(count, dim)
        points = mean + unit @ factor.T
        return points, log_density(points) - standard.logpdf(unit) + np.linalg.slogdet(factor)[1]

    for _ in range(2):
        points, log_weights = sample(2000)
        weights = softmax(log_weights)
        if 1 / np.sum(weights**2) > 100:
            mean = weights @ points
            factor = np.linalg.qr(np.sqrt(weights)[:, None] * (points - mean), mode="r").T
    core, parts = Mode(mean, factor, 0.0, None), []
    for _ in range(12):
        parts.append(sample(4000))
        points, log_weights = map(np.concatenate, zip(*parts, strict=True))
        log_weights = np.where(core.contains(points), log_weights, -np.inf)
        weights = softmax(log_weights)
        if (ess := 1 / np.sum(weights**2)) > 2 * _LEAST_ESS:
            break
    log_mass = logsumexp(log_weights) - np.log(len(points))
    return core._replace(log_mass=log_mass, below=weights @ (points < mean)), ess
