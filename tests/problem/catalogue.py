"""An example of every distribution in NumPyro, and of the ways to build one from others.

Each is a function of a number `g` near 1, which is traced where the example serves as noise.
"""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as d
from numpyro.distributions import constraints
from numpyro.distributions import transforms as t

V = np.array([1.0, 2.0, 3.0])
W = np.array([0.5, -1.0])
COV = np.array([[1.0, 0.5], [0.5, 2.0]])
TRIL = np.linalg.cholesky(COV)
CORR = np.array([[1.0, 0.5], [0.5, 1.0]])
RING = 1.0 - np.eye(3)
Moved = d.TransformedDistribution


def weights(first=0.3):
    return d.Categorical(jnp.array([first, 1 - first]))


def drift(x, time):
    return -x, 0.5


# The names that `numpyro.distributions` exports.
CONTINUOUS = {
    "AsymmetricLaplace": lambda g: d.AsymmetricLaplace(1.0, g, 2.0),
    "AsymmetricLaplaceQuantile": lambda g: d.AsymmetricLaplaceQuantile(1.0, g, 0.3),
    "Beta": lambda g: d.Beta(2 * g, 3.0),
    "BetaProportion": lambda g: d.BetaProportion(0.3 * g, 6.0),
    "CAR": lambda g: d.CAR(V, 0.5, g, RING),
    "Cauchy": lambda g: d.Cauchy(1.0, g),
    "Chi2": lambda g: d.Chi2(3 * g),
    "CirculantNormal": lambda g: d.CirculantNormal(V, g * np.array([2.0, 0.5, 0.5])),
    "Dagum": lambda g: d.Dagum(2.0, 3.0, g),
    "Dirichlet": lambda g: d.Dirichlet(g * V),
    "DoublyTruncatedPowerLaw": lambda g: d.DoublyTruncatedPowerLaw(-2.0, g, 5.0),
    "EulerMaruyama": lambda g: d.EulerMaruyama(V / 4, drift, d.Normal(0.0, g)),
    "ExpandedDistribution": lambda g: d.Gamma(2.0, g).expand([2]),
    "Exponential": lambda g: d.Exponential(g),
    "FoldedDistribution": lambda g: d.FoldedDistribution(d.Normal(1.0, g)),
    "Gamma": lambda g: d.Gamma(2.0, g),
    "GaussianCopula": lambda g: d.GaussianCopula(d.Exponential(g), CORR),
    "GaussianCopulaBeta": lambda g: d.GaussianCopulaBeta(g * V[1:], V[1:], CORR),
    "GaussianRandomWalk": lambda g: d.GaussianRandomWalk(g, 3),
    "GaussianStateSpace": lambda g: d.GaussianStateSpace(2, 0.5 * CORR, g * COV),
    "Gompertz": lambda g: d.Gompertz(0.5, g),
    "Gumbel": lambda g: d.Gumbel(1.0, g),
    "HalfCauchy": lambda g: d.HalfCauchy(g),
    "HalfNormal": lambda g: d.HalfNormal(g),
    "Independent": lambda g: d.Laplace(W, g).to_event(1),
    "InverseGamma": lambda g: d.InverseGamma(3.0, g),
    "InverseWishart": lambda g: d.InverseWishart(5.0, g * COV),
    "InverseWishartCholesky": lambda g: d.InverseWishartCholesky(5.0, g * COV),
    "Kumaraswamy": lambda g: d.Kumaraswamy(2 * g, 3.0),
    "LKJ": lambda g: d.LKJ(3, 2 * g),
    "LKJCholesky": lambda g: d.LKJCholesky(3, 2 * g),
    "Laplace": lambda g: d.Laplace(1.0, g),
    "LeftTruncatedDistribution": lambda g: d.LeftTruncatedDistribution(d.Logistic(0.0, g), 0.5),
    "LeftTruncatedGamma": lambda g: d.LeftTruncatedGamma(d.Gamma(2.0, g), 1.0),
    "Levy": lambda g: d.Levy(1.0, g),
    "LogNormal": lambda g: d.LogNormal(1.0, g),
    "LogUniform": lambda g: d.LogUniform(0.1 * g, 10.0),
    "Logistic": lambda g: d.Logistic(1.0, g),
    "LowRankMultivariateNormal": lambda g: d.LowRankMultivariateNormal(V, V[:, None], g * V),
    "LowerTruncatedPowerLaw": lambda g: d.LowerTruncatedPowerLaw(-2.5, g),
    "MaskedDistribution": lambda g: d.Normal(W, g).mask(np.array([True, True])),
    "MatrixNormal": lambda g: d.MatrixNormal(COV, g * TRIL, TRIL),
    "Mixture": lambda g: d.Mixture(weights(), [d.Normal(-1.0, g), d.Laplace(2.0, 1.0)]),
    "MixtureGeneral": lambda g: d.MixtureGeneral(weights(), [d.Uniform(0, g), d.Uniform(2, 4)]),
    "MixtureSameFamily": lambda g: d.MixtureSameFamily(weights(), d.Gamma(V[1:] ** 2, g)),
    "MultivariateNormal": lambda g: d.MultivariateNormal(W, g * COV),
    "MultivariateStudentT": lambda g: d.MultivariateStudentT(4.0, W, g * TRIL),
    "Normal": lambda g: d.Normal(1.0, g),
    "Pareto": lambda g: d.Pareto(g, 2.0),
    "RelaxedBernoulli": lambda g: d.RelaxedBernoulli(g, probs=0.3),
    "RelaxedBernoulliLogits": lambda g: d.RelaxedBernoulliLogits(g, 0.5),
    "RightTruncatedDistribution": lambda g: d.RightTruncatedDistribution(d.Laplace(0.0, g), 0.5),
    "RightTruncatedGamma": lambda g: d.RightTruncatedGamma(d.Gamma(2.0, g), 3.0),
    "SineBivariateVonMises": lambda g: d.SineBivariateVonMises(0.5, -1.0, 2 * g, 3.0, 0.5),
    "SineSkewed": lambda g: d.SineSkewed(d.VonMises(W[:1], 2 * g).to_event(1), W[:1]),
    "SoftLaplace": lambda g: d.SoftLaplace(1.0, g),
    "StudentT": lambda g: d.StudentT(3.0, 1.0, g),
    "TransformedDistribution": lambda g: Moved(d.Uniform(-3 * g, 0.0), t.ExpTransform()),
    "TruncatedCauchy": lambda g: d.TruncatedCauchy(1.0, g, low=0.0),
    "TruncatedDistribution": lambda g: d.TruncatedDistribution(d.SoftLaplace(0.0, g), high=1.0),
    "TruncatedGamma": lambda g: d.TruncatedGamma(2.0, g, low=0.5, high=4.0),
    "TruncatedNormal": lambda g: d.TruncatedNormal(5.0, 2 * g, low=0.0, high=np.inf),
    "TruncatedPolyaGamma": lambda g: d.TruncatedPolyaGamma(),
    "TwoSidedTruncatedDistribution": lambda g: d.TruncatedNormal(0.0, g, low=-0.5, high=2.0),
    "TwoSidedTruncatedGamma": lambda g: d.TwoSidedTruncatedGamma(d.Gamma(2.0, g), 1.0, 3.0),
    "Uniform": lambda g: d.Uniform(-g, g),
    "VonMises": lambda g: d.VonMises(2.5, 2 * g),
    "Weibull": lambda g: d.Weibull(g, 1.5),
    "Wishart": lambda g: d.Wishart(5.0, g * COV),
    "WishartCholesky": lambda g: d.WishartCholesky(5.0, g * COV),
    "ZeroSumNormal": lambda g: d.ZeroSumNormal(g, (3,)),
}
DISCRETE = {
    "Bernoulli": lambda g: d.Bernoulli(0.3 * g),
    "BernoulliLogits": lambda g: d.BernoulliLogits(g),
    "BernoulliProbs": lambda g: d.BernoulliProbs(0.3 * g * V),
    "BetaBinomial": lambda g: d.BetaBinomial(g, 2.0, 10),
    "BetaNegativeBinomial": lambda g: d.BetaNegativeBinomial(4 * g, 3.0, 5.0),
    "Binomial": lambda g: d.Binomial(10, 0.3 * g),
    "BinomialLogits": lambda g: d.BinomialLogits(g, 10),
    "BinomialProbs": lambda g: d.BinomialProbs(0.3 * g, np.array([5, 10])),
    "Categorical": lambda g: d.Categorical(jnp.array([0.2 * g, 0.3, 0.7 - 0.2 * g])),
    "CategoricalLogits": lambda g: d.CategoricalLogits(g * np.stack([V, -V])),
    "CategoricalProbs": lambda g: d.CategoricalProbs(g * V / 6).expand([2]),
    "DirichletMultinomial": lambda g: d.DirichletMultinomial(g * V, 10),
    "DiscreteUniform": lambda g: d.DiscreteUniform(0, 5 * g),
    "GammaPoisson": lambda g: d.GammaPoisson(3.0, g),
    "Geometric": lambda g: d.Geometric(0.3 * g),
    "GeometricLogits": lambda g: d.GeometricLogits(-g),
    "GeometricProbs": lambda g: d.GeometricProbs(0.3 * g),
    "HurdleDistribution": lambda g: d.HurdleDistribution(d.Poisson(3 * g), gate=0.3),
    "HurdleLogits": lambda g: d.HurdleLogits(d.Poisson(3 * g), -1.0),
    "HurdleNegativeBinomial2": lambda g: d.HurdleNegativeBinomial2(0.3, 3 * g, 2.0),
    "HurdlePoisson": lambda g: d.HurdlePoisson(0.3 * g, 3.0),
    "HurdleProbs": lambda g: d.HurdleProbs(d.Poisson(3 * g), 0.3),
    "Multinomial": lambda g: d.Multinomial(10, g * V / 6),
    "MultinomialLogits": lambda g: d.MultinomialLogits(g * V, 10),
    "MultinomialProbs": lambda g: d.MultinomialProbs(g * V / 6, 10),
    "NegativeBinomial": lambda g: d.NegativeBinomial(3.0, 0.4 * g),
    "NegativeBinomial2": lambda g: d.NegativeBinomial2(3 * g, 2.0),
    "NegativeBinomialLogits": lambda g: d.NegativeBinomialLogits(3 * g, 0.5),
    "NegativeBinomialProbs": lambda g: d.NegativeBinomialProbs(3 * g, 0.4),
    "OrderedLogistic": lambda g: d.OrderedLogistic(1.5, g * V),
    "Poisson": lambda g: d.Poisson(0.5 * g),
    "ZeroInflatedDistribution": lambda g: d.ZeroInflatedDistribution(d.Poisson(g), gate=0.3),
    "ZeroInflatedLogits": lambda g: d.ZeroInflatedLogits(d.Binomial(5, 0.3 * g), -1.0),
    "ZeroInflatedNegativeBinomial2": lambda g: d.ZeroInflatedNegativeBinomial2(g, 2.0, gate=0.3),
    "ZeroInflatedPoisson": lambda g: d.ZeroInflatedPoisson(0.3, 3 * g),
    "ZeroInflatedProbs": lambda g: d.ZeroInflatedProbs(d.Poisson(3.0), 0.3 * g),
}
OTHERS = {
    "Delta": lambda g: d.Delta(g),
    "HurdleGamma": lambda g: d.HurdleGamma(0.3, 2.0, g),
    "HurdleLogNormal": lambda g: d.HurdleLogNormal(0.3, 0.0, g),
    "ImproperUniform": lambda g: d.ImproperUniform(constraints.positive, (), ()),
    "IntervalCensoredDistribution": lambda g: d.IntervalCensoredDistribution(d.Normal(0, g), 0, 0),
    "LeftCensoredDistribution": lambda g: d.LeftCensoredDistribution(d.LogNormal(0.0, g), W > 0),
    "ProjectedNormal": lambda g: d.ProjectedNormal(g * V),
    "RightCensoredDistribution": lambda g: d.RightCensoredDistribution(d.Weibull(g, 2.0), W > 0),
    "Unit": lambda g: d.Unit(g),
}

# Built from others. Their names are in lower case.
BUILT = {
    "shifted exponential": lambda g: Moved(d.Exponential(g), t.AffineTransform(2.0, 3.0)),
    "shifted gamma": lambda g: Moved(d.Gamma(3.0, g), t.AffineTransform(2.0, 3.0)),
    "scaled beta": lambda g: Moved(d.Beta(2.0, g), t.AffineTransform(-1.0, 4.0)),
    "mirrored": lambda g: Moved(
        d.HalfNormal(g), t.AffineTransform(1.0, -2.0, domain=constraints.positive)
    ),
    "signs differ": lambda g: Moved(d.HalfNormal(g), t.AffineTransform(0.0, W)),
    "root, then shift": lambda g: Moved(
        d.Exponential(g), t.ComposeTransform([t.PowerTransform(0.5), t.AffineTransform(1.0, 1.0)])
    ),
    "reciprocal": lambda g: Moved(d.Uniform(1.0, 1 + g), t.PowerTransform(-1.0)),
    "square far from 0": lambda g: Moved(d.Normal(9.0, g), t.PowerTransform(2.0)),
    "logit-normal": lambda g: Moved(d.Normal(0.0, g), t.SigmoidTransform()),
    "logarithm": lambda g: Moved(d.Uniform(1.0, 1 + g), t.ExpTransform().inv),
    "softplus of a half": lambda g: Moved(d.HalfNormal(g), t.SoftplusTransform()),
    "truncated, then exp": lambda g: Moved(
        d.TruncatedNormal(0.0, g, low=-np.inf, high=0.5), t.ExpTransform()
    ),
    "scaled log-uniform": lambda g: Moved(d.LogUniform(1.0, 9.0), t.AffineTransform(0.0, g)),
    "ordered": lambda g: Moved(d.Normal(W, g), t.OrderedTransform()),
    "ordered uniforms": lambda g: Moved(d.Uniform(0.0, g).expand([2]), t.OrderedTransform()),
    "sheared": lambda g: Moved(d.HalfNormal(g).expand([2]), t.LowerCholeskyAffine(W, TRIL)),
    "permuted": lambda g: Moved(d.Uniform(0.0, g * V), t.PermuteTransform(np.array([2, 0, 1]))),
    "stick-breaking": lambda g: Moved(d.Normal(W, g), t.StickBreakingTransform()),
    "expanded transform": lambda g: Moved(d.Uniform(-g, 0.0), t.ExpTransform()).expand([2]),
    "folded uniform": lambda g: d.FoldedDistribution(d.Uniform(-g, 2.0)),
    "folded exponential": lambda g: d.FoldedDistribution(d.Exponential(g)),
    "folded student": lambda g: d.FoldedDistribution(d.StudentT(3.0, 1.0, g)),
    "some bounds infinite": lambda g: d.TruncatedNormal(
        0.0, g, low=np.array([0, -np.inf, -np.inf, -1]), high=np.array([np.inf, 1, np.inf, 1])
    ),
    "power law without end": lambda g: d.DoublyTruncatedPowerLaw(-3.0, g, np.inf),
    "copula without end": lambda g: d.GaussianCopula(
        d.TruncatedNormal(0.5, g, low=0.0, high=np.inf), CORR
    ),
    "far tail": lambda g: d.TruncatedNormal(0.0, g, low=3.0, high=np.inf),
    "nested uniforms": lambda g: d.MixtureGeneral(weights(), [d.Uniform(0, 3), d.Uniform(0, g)]),
    "two lower bounds": lambda g: d.MixtureGeneral(weights(), [d.Pareto(2.0, 3.0), d.Pareto(g, 3)]),
    "stated support": lambda g: d.MixtureGeneral(
        weights(), [d.Exponential(g), d.Normal(0.0, 1.0)], support=constraints.real
    ),
    "mixed transforms": lambda g: d.MixtureGeneral(
        weights(), [Moved(d.Uniform(x, x + g), t.ExpTransform()) for x in (-1.0, 0.5)]
    ),
    "transformed mixture": lambda g: Moved(
        d.MixtureGeneral(weights(), [d.Uniform(0, g), d.Uniform(2, 3)]), t.AffineTransform(1, -1)
    ),
    "mixed vectors": lambda g: d.MixtureSameFamily(weights(), d.Normal(COV, g).to_event(1)),
    "mixed channels": lambda g: d.MixtureSameFamily(weights(), d.Normal(COV, g)),
    "masked out": lambda g: d.Normal(0.0, g).mask(False),
    "partly masked": lambda g: d.Normal(W, g).mask(W > 0).to_event(1),
    "absolute value": lambda g: Moved(d.Normal(1.0, g), t.AbsTransform()),
    "square": lambda g: Moved(d.Normal(1.0, g), t.PowerTransform(2.0)),
    "shifted counts": lambda g: Moved(d.Poisson(3 * g), t.AffineTransform(1.0, 1.0)),
    "spike and slab": lambda g: d.MixtureGeneral(
        weights(), [d.Delta(0.0), d.Normal(0.0, g)], support=constraints.real
    ),
    "hurdle of a gamma": lambda g: d.HurdleProbs(d.Gamma(2.0, g), 0.3),
    "mixed categories": lambda g: d.MixtureGeneral(weights(), [weights(0.2 * g), weights(0.9)]),
    "truncated student": lambda g: d.TruncatedDistribution(d.StudentT(3.0, 1.0, g), low=0.0),
}

EXAMPLES = CONTINUOUS | DISCRETE | OTHERS | BUILT
