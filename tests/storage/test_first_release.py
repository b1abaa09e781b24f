"""Files of each kind of model from the first release, whose ODE solver was sometimes wrong."""

import dataclasses
import json

import numpy as np
import pytest

import jenkf
from tests.problems import DECAY
from tests.storage.saved import distributions
from tests.storage.saved.models import CASES, FOLDER, figures, ramp

WRONG = ("ode_with_a_dip", "ode_with_a_pulse")
QUICK = ("black_box", "ode_with_a_dip")


def assert_updates(result, case):
    updated = result.update(case.data[case.saved :])
    (mean, sd), found = case.posterior(), updated.summary().iloc[0]
    # Four standard errors, if a quarter of the particles are effective.
    assert found["mean"] == pytest.approx(mean, abs=0.4 * sd)
    assert found["sd"] == pytest.approx(sd, rel=0.3)
    return updated


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in CASES]
)
@pytest.mark.slow
def test_a_file_shows_its_posterior_and_updates_to_the_exact_one(name, tmp_path):
    case = CASES[name]
    problem = case.problem
    result = jenkf.load(FOLDER / f"{name}.npz", problem)
    assert figures(result) == pytest.approx(json.loads((FOLDER / "models.json").read_text())[name])
    assert ("Solver error" in "".join(result.doubts)) == (name in WRONG)

    result.save(tmp_path / "again")
    updated = assert_updates(jenkf.load(tmp_path / "again", problem), case)
    assert not updated.doubts
    if updated.solver:
        assert updated.solver["corrections"] == (name in WRONG)


@pytest.mark.exhaustive
def test_settings_that_are_no_longer_needed_may_be_dropped():
    case = CASES["ode_with_settings"]._replace(model=jenkf.ODE(ramp, 0.0))
    result = jenkf.load(FOLDER / "ode_with_settings.npz", case.problem)
    assert assert_updates(result, case).solver["stiff"]


@pytest.mark.parametrize("change", ["start", "field", "noise"])
@pytest.mark.slow
def test_a_better_solver_is_no_excuse_for_another_model(change):
    field, observe = DECAY.model.vector_field, DECAY.model.observe
    changed = {
        "start": {"model": jenkf.ODE(field, [1.1, 0.0], observe=observe)},
        "field": {"model": jenkf.ODE(lambda t, y, p: -t * y, np.ones(2), observe=observe)},
        "noise": {"noise": jenkf.Gaussian(0.06)},
    }
    with pytest.raises(ValueError, match="another model"):
        jenkf.load(FOLDER / "ode.npz", dataclasses.replace(DECAY, **changed[change]))


@pytest.mark.slow
@pytest.mark.parametrize("name", distributions.CASES)
def test_a_file_of_a_misread_distribution_opens_and_is_fitted_again(name, tmp_path):
    problem, data, density = distributions.CASES[name]
    jenkf.load(FOLDER / f"{name}.npz", problem).save(tmp_path / "again")
    result = jenkf.load(tmp_path / "again", problem)
    assert ("Misread distribution" in repr(result)) == (name != "inside_the_prior")

    x = np.linspace(0, 1, 20_001)[1:]
    mean = np.average(x, weights=density(x))
    sd = np.sqrt(np.average((x - mean) ** 2, weights=density(x)))
    updated = result.update(data[:0])
    assert updated.summary()["mean"].item() == pytest.approx(mean, abs=0.4 * sd)
    assert not updated.doubts
