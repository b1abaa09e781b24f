import dataclasses
import sys

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import jenkf

az = pytest.importorskip("arviz")
xr = pytest.importorskip("xarray")

SHAPES = {"chain": (), "a/b": (), "a_b": (1,), "a_b_dim_0": (2, 2)}
PROBLEM = jenkf.Problem(
    {name: dist.Normal(jnp.zeros(shape), 1) for name, shape in SHAPES.items()},
    jenkf.Function(lambda t, p: jnp.array([p["chain"] + t, p["a/b"]])),
    jenkf.Gaussian(0.01),
)
DATES, VALUES = ["2024-01-01", "2024-01-02", "2024-01-02"], [[0, 1], [1, np.nan], [1, 1]]


def fit(data):
    return jenkf.sample(PROBLEM, data, key=0, num_particles=200, num_runs=2, method=jenkf.EnKF())


@pytest.fixture(scope="module")
def result():
    return fit(jenkf.Observations(DATES, VALUES, names=["time", "mg/L"]))


@pytest.fixture(scope="module")
def tree(result):
    return result.to_arviz()


def test_runs_are_chains_and_shapes_are_kept(tree):
    assert {name: x.shape for name, x in tree.posterior.data_vars.items()} == {
        "chain_": (2, 200),
        "a_b_": (2, 200),
        "a_b": (2, 200, 1),
        "a_b_dim_0": (2, 200, 2, 2),
    }
    assert tree.posterior["a_b_"].attrs["long_name"] == "a/b"


def test_each_chain_follows_its_own_weights(result):
    weights = np.full(200, -np.inf)
    weights[:2] = np.log([0.75, 0.25])
    runs = [run._replace(state=run.state._replace(log_weights=weights)) for run in result._fit.runs]
    uneven = jenkf.Result(dataclasses.replace(result._fit, runs=tuple(runs)))
    chains = uneven.to_arviz(predictions=False).posterior["chain_"].values
    for chain, particles in zip(chains, result.samples["chain"].reshape(2, -1), strict=True):
        assert [np.sum(chain == x) for x in particles[:2]] == [150, 50]


def test_predictions_belong_to_their_draws(tree):
    np.testing.assert_array_equal(tree.observed_data["mg_L"], [1, np.nan, 1])
    np.testing.assert_array_equal(tree.observed_data["date"], np.array(DATES, "datetime64[D]"))
    noise = tree.posterior_predictive["mg_L"] - tree.posterior["a_b_"]
    assert noise.shape == (2, 200, 3)
    assert float(noise.std()) == pytest.approx(0.01, rel=0.08)


def test_arviz_summarises_it_after_a_netcdf_round_trip(result, tree, tmp_path):
    tree.to_netcdf(tmp_path / "fit.nc")
    with xr.open_datatree(tmp_path / "fit.nc") as back:
        xr.testing.assert_identical(back, tree)
    native = az.from_datatree(tree) if az.__version__.startswith("0.") else tree
    for source in (native, tree.posterior.to_dataset(), az.from_netcdf(tmp_path / "fit.nc")):
        summary = az.summary(source, round_to="none")
        assert len(summary) == 7
        expected = result.summary().loc["a/b", "mean"]
        assert float(summary.loc["a_b_", "mean"]) == pytest.approx(expected, abs=1e-3)


def test_unnamed_channels_are_one_variable():
    tree = fit(jenkf.Observations([0, 1, 1], VALUES)).to_arviz()
    assert tree.posterior_predictive["y"].dims == ("chain", "draw", "row", "channel")


def test_a_missing_extra_says_how_to_install_it(result, monkeypatch):
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[arviz\]"'):
        result.to_arviz()
