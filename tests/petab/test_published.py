"""PEtab's test suite, and ten models of its benchmark collection."""

import numpy as np
import pandas as pd
import pytest
import yaml
from scipy.linalg import expm

import jenkf
from jenkf.models.schedule import has_values
from tests.petab.writing import SHARED, needs_shared, predicted

pytestmark = needs_shared

IN_CI = ("v1/0007", "v1/0018", "v2/0012", "v2/0021", "v2/0024", "v2/0030")
CASES = [
    pytest.param(x, id=name, marks=pytest.mark.slow if name in IN_CI else pytest.mark.exhaustive)
    for x in sorted(SHARED.glob("suite/v*/*/_????.yaml"))
    for name in ["/".join(x.parts[-3:-1])]
]
MODELS = {x.stem.partition("_")[0]: x for x in sorted(SHARED.glob("models/*/*.yaml"))}
LOG_LIKELIHOODS = {
    "Bachmann": 418.4057, "Boehm": -138.2220, "Brannmark": -141.8891, "Bruno": 46.6882,
    "Crauste": -190.9652, "Fujita": 53.0838, "Zheng": 278.3335,
}  # fmt: skip
# These tables of simulated data are not the model's at the nominal values, and nor is Perelson's.
# Zheng's repeats the measurements, and Fujita's has a log-likelihood of 52.84.
NOT_AT_NOMINAL = ("Fujita", "Zheng")


@pytest.mark.parametrize("path", CASES)
def test_case(path, x64):
    solution = yaml.safe_load(path.with_stem(f"{path.stem}_solution").read_text())
    problem, data, nominal = jenkf.read_petab(path)
    found = jenkf.log_likelihood(problem, data, nominal)
    assert found == pytest.approx(solution["llh"], abs=solution["tol_llh"])
    for name, density in solution.get("log_prior", {}).items():
        assert problem.prior[name].log_prob(nominal[name]) == pytest.approx(density, abs=1e-9)


def test_perelson_against_the_matrix_exponential():
    problem, data, nominal = jenkf.read_petab(MODELS["Perelson"])
    p = problem.prior | nominal
    c, delta = p["c"], p["delta"]
    rates = np.array([[-delta, p["K0"] * p["T0"], 0], [0, -c, 0], [delta * p["NN"], 0, -c]])
    exact = [(expm(rates * t) @ [15061.32075, 1.86e6, 0])[1:].sum() for t in data.times]
    np.testing.assert_allclose(predicted(problem, data, nominal)[:, 0], exact, 1e-7)


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", sorted(MODELS.keys() - {"Perelson"}))
def test_model(name):
    problem, data, nominal = jenkf.read_petab(MODELS[name])
    if name in LOG_LIKELIHOODS:
        found = jenkf.log_likelihood(problem, data, nominal)
        assert found == pytest.approx(LOG_LIKELIHOODS[name], abs=0.01)
    if name in NOT_AT_NOMINAL:
        return
    table = pd.read_csv(next(MODELS[name].parent.glob("simulatedData*")), sep="\t")
    rows, found = data[has_values(data)], predicted(problem, data, nominal)
    seen = ~np.isnan(rows.values.reshape(found.shape))
    # The tables differ from the measurements in their order and in the names of conditions.
    for channel, observable in enumerate(data.names):
        published = table[table["observableId"] == observable]
        size = published["simulation"].abs().max()
        for time, own in published.groupby("time"):
            then = seen[:, channel] & ((rows.times == time) | np.isinf(time))
            ours, theirs = np.sort(found[then, channel]), np.sort(own["simulation"])
            if np.isinf(time):
                ours, theirs = ours[[0, -1]], theirs[[0, -1]]
            np.testing.assert_allclose(
                ours, theirs, 1e-3, 1e-4 * size, err_msg=f"{observable} {time}"
            )
