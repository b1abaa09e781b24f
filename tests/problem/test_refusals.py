"""Bad arguments are refused by name, before anything compiles."""

import numpy as np
import numpyro.distributions as dist
import pytest

import jenkf
from jenkf import ODE, BlackBox, Function, Gaussian, Likelihood, LogNormal, Observations

PRIOR = {"rate": dist.Normal(0, 1)}
LINE = Function(lambda t, p: p["rate"] * t)
PAIR = Function(lambda t, p: [p["rate"], t])
UNIT = Gaussian(1.0)
PROBLEM = jenkf.Problem(PRIOR, LINE, UNIT)
DATA = Observations([1.0, 2.0], [1.5, -1.0])
WIDE = Observations([1.0, 2.0], np.ones((2, 2)))


def field(t, y, p):
    return -y


def fit(prior=PRIOR, model=LINE, noise=UNIT, data=DATA):
    return jenkf.sample(jenkf.Problem(prior, model, noise), data, key=0)


CASES = {
    "zero sd": ("`sd`", lambda: Gaussian(0)),
    "negative sd": ("`sd`", lambda: LogNormal([1, -1])),
    "text sd": ("`sd`", lambda: Gaussian("sigma")),
    "ragged sd": ("`sd`", lambda: Gaussian([1, [2, 3]])),
    "sd per row": ("`sd`", lambda: fit(noise=Gaussian([1, 2]))),
    "no sd": ("`sd`", lambda: fit(noise=Gaussian())),
    "sd and cov": ("`cov`", lambda: Gaussian(1, cov=np.eye(2))),
    "indefinite cov": ("`cov`", lambda: Gaussian(cov=[[1, 2], [2, 1]])),
    "asymmetric cov": ("`cov`", lambda: Gaussian(cov=[[1, 0.5], [0, 1]])),
    "large cov": ("`cov`", lambda: fit(noise=Gaussian(cov=np.eye(2)))),
    "infinite value": ("values", lambda: Observations([1], [np.inf])),
    "negative value": ("row 1", lambda: fit(noise=LogNormal(1))),
    "no count": ("row 0", lambda: fit(noise=Likelihood(lambda t, g, p: dist.Poisson(g)))),
    "no distribution": ("`fn`", lambda: fit(noise=Likelihood(lambda t, g, p: g))),
    "discrete prior": ("'rate'.*discrete", lambda: fit({"rate": dist.Poisson(1)})),
    "class as prior": ("'rate'", lambda: fit({"rate": dist.Normal})),
    "nothing free": ("`prior`", lambda: fit({"rate": 1.0})),
    "wide prediction": ("shape", lambda: fit(model=PAIR)),
    "narrow prediction": ("shape", lambda: fit(data=WIDE)),
    "no prediction": ("None", lambda: fit(model=Function(lambda t, p: None))),
    "misspelt": ("mean 'rate'", lambda: fit(model=Function(lambda t, p: p["rat"]))),
    "numpy": ("BlackBox", lambda: fit(model=Function(lambda t, p: np.exp(p["rate"])))),
    "bare function": ("`model`", lambda: fit(model=field)),
    "bare number": ("`noise`", lambda: fit(noise=0.1)),
    "signature": ("`vector_field`", lambda: ODE(lambda t, y: y, 1.0)),
    "field shape": ("`vector_field`", lambda: fit(model=ODE(lambda t, y, p: y[0], [1, 2]))),
    "nan y0": ("`y0`", lambda: ODE(field, [np.nan])),
    "before t0": ("Row 0.*t0", lambda: fit(model=ODE(field, 1.0, t0=1.5))),
    "solver": ("`solver`", lambda: ODE(field, 1.0, solver="RK45")),
    "rtol": ("`rtol`", lambda: ODE(field, 1.0, rtol=-1)),
    "jumps": ("`jumps`", lambda: ODE(field, 1.0, jumps=[np.nan])),
    "max_steps": ("`max_steps`", lambda: ODE(field, 1.0, max_steps=0)),
    "executor": ("`executor`", lambda: BlackBox(lambda times, p: times, executor=4)),
    "unknown p": ("`p`", lambda: jenkf.log_likelihood(PROBLEM, DATA, {"rat": 1})),
    "nan p": ("'rate'", lambda: jenkf.log_likelihood(PROBLEM, DATA, {"rate": np.nan})),
    "one time": ("`times`", lambda: jenkf.simulate(PROBLEM, {"rate": 1}, 3.0, key=0)),
    "float key": ("`key`", lambda: jenkf.simulate(PROBLEM, {"rate": 1}, [3.0], key=0.5)),
}


@pytest.mark.parametrize("case", CASES)
def test_a_bad_argument_is_named(case, compilations):
    words, call = CASES[case]
    with pytest.raises((ValueError, TypeError), match=words):
        call()
    assert [name for name in compilations if not _is_primitive(name)] == []


def _is_primitive(name):
    """NumPyro's constructors convert their arguments eagerly."""
    return name in ("jit(convert_element_type)", "jit(broadcast_in_dim)")


@pytest.mark.parametrize(
    ("kind", "arguments"),
    [(dist.Normal, (0, -1)), (dist.Normal, (np.nan, 1)), (dist.Uniform, (2, 1))],
)
def test_an_impossible_prior_is_named(kind, arguments):
    with pytest.raises(ValueError, match="'rate'"):
        jenkf.Problem({"rate": kind(*arguments, validate_args=False)}, LINE, UNIT)
