"""What is to be inferred: the prior, the noise, and their union with a model and data."""

from jenkf.problem.dependent import PerGroup
from jenkf.problem.likelihood import Likelihood
from jenkf.problem.noise import AbstractNoise, Gaussian, LogNormal
from jenkf.problem.problem import Problem
from jenkf.problem.target import Target

__all__ = ["AbstractNoise", "Gaussian", "Likelihood", "LogNormal", "PerGroup", "Problem", "Target"]
