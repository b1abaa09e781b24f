"""A simulated dosing study: its jenkf problem, its data, and the same model for NumPyro.

One oral dose, one compartment, and three parameters for each patient, drawn from a population.
"""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import jenkf

HOURS = np.array([0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 18, 24])
# The prior's mean and sd of the typical logarithm; its true value, and the true spread.
POPULATION = {
    "ka": (0.0, 1.0, 0.4, 0.5),
    "volume": (-0.7, 0.5, -0.8, 0.15),
    "ke": (-2.5, 1.0, -2.45, 0.25),
}
SD, RELATIVE, SPREAD_SCALE = 0.05, 0.1, 0.5


def field(t, y, p):
    return jnp.array([-p["ka"] * y[0], p["ka"] * y[0] - p["ke"] * y[1]])


def problem():
    prior = {}
    for name, (mean, sd, _, _) in POPULATION.items():
        prior[f"{name}_typical"] = dist.Normal(mean, sd)
        prior[f"{name}_spread"] = dist.HalfNormal(SPREAD_SCALE)
        prior[name] = jenkf.PerGroup(
            lambda p, name=name: dist.LogNormal(p[f"{name}_typical"], p[f"{name}_spread"])
        )
    model = jenkf.ODE(
        field,
        y0=[0.0, 0.0],
        observe=lambda t, y, p: y[1] / (p["volume"] * p["weight"]),
        events=[jenkf.Event("amount", lambda t, y, p: y.at[0].add(p["amount"]))],
    )
    return jenkf.Problem(prior, model, jenkf.Gaussian(SD, relative=RELATIVE))


def closed_form(ka, volume, ke, per_weight, xp=jnp):
    """One patient's concentrations."""
    return per_weight / volume * ka / (ka - ke) * (xp.exp(-ke * HOURS) - xp.exp(-ka * HOURS))


def by_diffrax(ka, volume, ke, per_weight):
    """The same by Tsit5. With three parameters, forward derivatives are the fastest."""

    def solve(rates):
        return diffrax.diffeqsolve(
            diffrax.ODETerm(field),
            diffrax.Tsit5(),
            t0=0.0,
            t1=HOURS[-1],
            dt0=None,
            y0=jnp.array([1.0, 0.0]),
            args={"ka": rates[0], "ke": rates[1]},
            saveat=diffrax.SaveAt(ts=HOURS),
            stepsize_controller=diffrax.PIDController(rtol=1e-6, atol=1e-8),
            adjoint=diffrax.ForwardMode(),
            throw=False,
        ).ys[:, 1]

    def with_slopes(rates, change):
        slopes, values = jax.jacfwd(lambda rates: (solve(rates),) * 2, has_aux=True)(*rates)
        return values, slopes @ change[0]

    amounts = jax.custom_jvp(solve)
    amounts.defjvp(with_slopes)
    return per_weight / volume * amounts(jnp.stack([ka, ke]))


def study(count, seed=0):
    """Each patient has a dose row with the weight, and then the samples."""
    values, covariates = [], []
    for index in range(count):
        rng = np.random.default_rng([seed, index])
        own = [rng.lognormal(typical, spread) for _, _, typical, spread in POPULATION.values()]
        weight, amount = np.round(rng.normal(70, 10)), rng.choice([250.0, 320.0, 400.0])
        level = closed_form(*own, amount / weight, np)
        values.append([np.nan, *rng.normal(level, np.hypot(SD, RELATIVE * level))])
        covariates += [[weight, amount], *[[np.nan, np.nan]] * len(HOURS)]
    return jenkf.Observations(
        np.tile(np.append(0, HOURS), count),
        np.ravel(values),
        group=np.repeat([f"P{index + 1}" for index in range(count)], len(HOURS) + 1),
        covariates=dict(zip(("weight", "amount"), np.transpose(covariates), strict=True)),
    )


def numpyro_model(data, concentrations):
    """In the centred form, which suits NUTS where each patient says much."""
    values = data.values.reshape(len(data.groups), -1)[:, 1:]
    per_weight = (data.covariates["amount"] / data.covariates["weight"])[:: len(HOURS) + 1]

    def model():
        own = []
        for name, (mean, sd, _, _) in POPULATION.items():
            typical = numpyro.sample(f"{name}_typical", dist.Normal(mean, sd))
            spread = numpyro.sample(f"{name}_spread", dist.HalfNormal(SPREAD_SCALE))
            own.append(numpyro.sample(name, dist.LogNormal(typical, spread).expand([len(values)])))
        level = jax.vmap(concentrations)(*own, per_weight)
        numpyro.sample("y", dist.Normal(level, jnp.hypot(SD, RELATIVE * level)), obs=values)

    return model
