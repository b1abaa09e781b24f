"""The paper's three problems, each with data simulated from a seed.

example = jenkf.examples.erk(seed=0)
result = jenkf.sample(example.problem, example.data, key=0)
"""

from jenkf.examples.paper import Example, bernoulli, erk, lorenz

__all__ = ["Example", "bernoulli", "erk", "lorenz"]
