"""A second, independent answer: adaptive importance sampling of the whole posterior.

The proposal starts from the peaks that were found and from the ensemble. In each round it is
refitted to its own weighted draws, and gains new components, shaped by the local curvature, where
the weights show that it is too thin. So it grows along ridges and into tails. The answer comes from
fresh draws of the final proposal alone, so that its weights are exact.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from jenkf.checks.search.climbing import Peaks
from jenkf.checks.search.linearisation import linearise
from jenkf.checks.search.mixture import Mixture, calibrated
from jenkf.checks.search.posterior import PerPoint, Points, Posterior, concatenate, take
from jenkf.numerics import statistics

# A round's draws: for each dimension, up to a limit, and at least so many for each component.
_DRAWS_PER_DIMENSION, _MOST_FOR_DIMENSIONS, _DRAWS_PER_COMPONENT = 400, 6000, 10
_MOST_ROUNDS = 40
_NEW_COMPONENTS = 32
_MOST_COMPONENTS = 600
# Adaptation ends once this share of the draws is effective twice running, or after this many
# rounds in which neither that share nor the evidence has risen.
_GOOD_EFFICIENCY = 0.5
_PATIENCE = 6
# For the final proposal's tails: the share and the width of a wider copy of it.
_WIDER = (0.15, 2.0)
_MOST_DRAWS_PER_EFFECTIVE = 30


class Sample(NamedTuple):
    """Weighted points that stand for the posterior."""

    points: Points
    weights: PerPoint
    log_evidence: float

    @property
    def ess(self) -> float:
        """The effective sample size."""
        return float(1 / np.sum(self.weights**2))


def proposal_for(posterior: Posterior, peaks: Peaks, ensemble: Sample | None) -> Mixture:
    """Cover the posterior, as far as it can be reached from calibrated peaks or the ensemble."""
    seeds = Mixture.around(peaks)
    if ensemble is not None:
        some = statistics.resample(ensemble.weights, _NEW_COMPONENTS, posterior.rng)
        whole = Mixture.of_sample(ensemble.points, ensemble.weights)
        local = _components_at(posterior, ensemble.points[some])
        seeds = seeds.joined(local.joined(whole, 0.5), 0.5)
    proposal = _adapted(posterior, seeds)
    return proposal.joined(proposal._replace(root=_WIDER[1] * proposal.root), _WIDER[0])


def importance_sample(posterior: Posterior, proposal: Mixture, ess: int) -> Sample:
    """Draw until this many are effective, or until that looks hopeless."""
    batches = []
    for _ in range(_MOST_DRAWS_PER_EFFECTIVE):
        batches.append(_weighted_draws(posterior, proposal, ess))
        sample = _normalised(*concatenate(batches))
        if sample.ess >= ess:
            break
    return sample


def _adapted(posterior: Posterior, seeds: Mixture) -> Mixture:
    rng, mixture, good, idle = posterior.rng, seeds, 0, 0
    best_efficiency, best_evidence = 0.0, -np.inf
    for _ in range(_MOST_ROUNDS):
        # The seeds stay, so that a mode is not lost in a round that happens to underrate it.
        proposal = mixture.joined(seeds, 0.1)
        count = min(_DRAWS_PER_DIMENSION * posterior.dim, _MOST_FOR_DIMENSIONS)
        count = max(count, _DRAWS_PER_COMPONENT * len(mixture.shares))
        points, log_weights = _weighted_draws(posterior, proposal, count)
        if log_weights.max() == -np.inf:
            break
        # Capped weights let no single draw take over.
        cap = np.sort(log_weights)[-min(int(count**0.5 / 2), np.isfinite(log_weights).sum())]
        capped = _normalised(points, np.minimum(log_weights, cap))
        efficiency = _normalised(points, log_weights).ess / count
        good = good + 1 if efficiency > _GOOD_EFFICIENCY else 0
        risen = (
            capped.ess / count > 1.1 * best_efficiency or capped.log_evidence > best_evidence + 0.05
        )
        idle = 0 if risen else idle + 1
        if good == 2 or idle == _PATIENCE:
            break
        if risen:
            best_efficiency = max(best_efficiency, capped.ess / count)
            best_evidence = max(best_evidence, capped.log_evidence)

        mixture = mixture.refitted(points, capped.weights, rng)
        kept = np.argsort(-mixture.shares)[: _MOST_COMPONENTS - _NEW_COMPONENTS]
        mixture = take(mixture, kept[mixture.shares[kept] > 0.2 / count])
        heaviest = np.argsort(-log_weights)[:_NEW_COMPONENTS]
        heaviest = heaviest[capped.weights[heaviest] > 2.5 / count]
        if len(heaviest):
            share = min(capped.weights[heaviest].sum(), 0.5)
            mixture = mixture.joined(_components_at(posterior, points[heaviest]), share)
    return mixture.joined(seeds, 0.05)


def _components_at(posterior: Posterior, points: Points) -> Mixture:
    count, dim = points.shape
    scores = posterior.score(points)
    axes, precision = np.tile(np.eye(dim), (count, 1, 1)), np.ones((count, dim))
    for _ in range(2):  # The first finds the shape for the cloud of the second.
        local = linearise(posterior, points, scores, axes, precision)
        axes, precision = local.axes, local.precision
    return Mixture.around(calibrated(posterior, Peaks(points, scores.log_density, axes, precision)))


def _weighted_draws(posterior: Posterior, proposal: Mixture, count: int) -> tuple[Points, PerPoint]:
    points = proposal.draw(count, posterior.rng)
    return points, posterior.log_density(points) - proposal.log_density(points)


def _normalised(points: Points, log_weights: PerPoint) -> Sample:
    return Sample(points, softmax(log_weights), logsumexp(log_weights) - np.log(len(points)))
