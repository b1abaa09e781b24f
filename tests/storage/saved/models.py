"""A file for each further kind of model, as the first release (commit cf80e43) saved it.

With that release on the path, `python tests/storage/saved/models.py` writes them. They stay as
they are, and so must these problems. Each is linear in its one parameter, or in its logarithm, so
the posterior is known.
"""

import json
import warnings
from pathlib import Path
from typing import NamedTuple

import diffrax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import jenkf

FOLDER = Path(__file__).parent / "v1"
PRIOR_MEAN, PRIOR_SD, SD = 2.0, 0.5, 0.1


class Case(NamedTuple):
    """The rows are `offset + x * slope`, or its exponential. The first `saved` are in the file."""

    model: object
    times: np.ndarray
    slope: np.ndarray
    saved: int
    offset: np.ndarray | None = None

    @property
    def problem(self):
        noise = jenkf.Gaussian(SD) if self.offset is None else jenkf.LogNormal(SD)
        return jenkf.Problem({"x": dist.Normal(PRIOR_MEAN, PRIOR_SD)}, self.model, noise)

    @property
    def response(self):
        return 2.5 * self.slope + SD * np.random.default_rng(0).normal(size=len(self.times))

    @property
    def data(self):
        values = self.response if self.offset is None else np.exp(self.offset + self.response)
        return jenkf.Observations(self.times, values)

    def posterior(self):
        """The mean and sd, given all rows."""
        precision = PRIOR_SD**-2 + self.slope @ self.slope / SD**2
        pull = PRIOR_MEAN / PRIOR_SD**2 + self.slope @ self.response / SD**2
        return pull / precision, precision**-0.5


def ramp(t, y, p):
    return 1e6 * (p["x"] * t - y)


def dip(t, y, p):
    return jnp.where(t < 10, -3.0, p["x"]) * y


def pulse(t, y, p):
    return jnp.where((t >= 13) & (t < 14), p["x"], 0.0)


_DAYS, _DIP = np.arange(1.0, 25), np.array([1.0, 2, 3, 20, 21, 22])
_DIP_MODEL = jenkf.ODE(dip, 1000.0, jumps=[10])
_FALL, _RISE = np.log(1000) - 3 * np.minimum(_DIP, 10), np.maximum(_DIP - 10, 0)
_IN_THE_DIP = np.array([1.0, 2, 3, 9.5, 21, 22])
CASES = {
    "black_box": Case(jenkf.BlackBox(lambda t, p: p["x"] * t / 8), _DAYS[:8], _DAYS[:8] / 8, 5),
    "ode_with_settings": Case(
        jenkf.ODE(ramp, 0.0, solver=diffrax.Kvaerno5(), rtol=1e-7, atol=1e-9, max_steps=500),
        _DAYS[:6],
        _DAYS[:6] - 1e-6,
        4,
    ),
    # That release lost the state in the dip, and stepped over the pulse.
    "ode_with_a_dip": Case(_DIP_MODEL, _DIP, _RISE, 5, _FALL),
    "ode_with_a_pulse": Case(jenkf.ODE(pulse, 0.0), _DAYS, 1.0 * (_DAYS >= 14), 20),
    # Here the lost state is not seen until the rows that follow.
    "ode_with_a_hidden_dip": Case(
        jenkf.ODE(dip, 1000.0, jumps=[10], observe=lambda t, y, p: jnp.where(t == 9.5, 1.0, y)),
        _IN_THE_DIP,
        np.maximum(_IN_THE_DIP - 10, 0),
        4,
        np.where(_IN_THE_DIP == 9.5, 0.0, _FALL),
    ),
}


def figures(result):
    summary = result.summary()
    return [*summary["mean"], *summary["sd"], result.ess, result.evaluations, result.log_evidence]


if __name__ == "__main__":
    warnings.simplefilter("ignore", jenkf.SamplerWarning)
    recorded = {}
    for name, case in CASES.items():
        result = jenkf.sample(case.problem, case.data[: case.saved], key=0, num_particles=400)
        result.save(FOLDER / f"{name}.npz")
        recorded[name] = figures(result)
    (FOLDER / "models.json").write_text(json.dumps(recorded, indent=1) + "\n")
