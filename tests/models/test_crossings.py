"""Events that a function sets off, against closed forms."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jenkf import ODE, Event, Observations
from tests.models.walks import Walker

IMPLICIT = pytest.param(diffrax.Kvaerno5(), marks=pytest.mark.slow, id="implicit")

REFILLED = ODE(
    lambda t, y, p: [-p["k"] * y[0], 0.0],
    [2.0, 0.0],
    events=[Event(lambda t, y, p: p["low"] - y[0], lambda t, y, p: y + 1)],
)


def refilled(k, low, t, xp=np):
    """The store and the number of refills."""
    first, period = xp.log(2 / low) / k, xp.log(1 + 1 / low) / k
    count = xp.floor((t - first) / period) + 1
    return xp.stack([(low + 1) * xp.exp(-k * (t - first - (count - 1) * period)), count], -1)


@pytest.mark.parametrize(
    ("settings", "x64", "count", "tolerance"),
    [
        ({}, True, 5, 1e-3),
        pytest.param({}, True, 70, 1e-3, marks=pytest.mark.slow),
        pytest.param({"solver": diffrax.Kvaerno5()}, True, 5, 3e-3, marks=pytest.mark.slow),
        pytest.param({}, False, 5, 1e-2, marks=pytest.mark.slow),
    ],
    ids=["explicit", "with stragglers", "implicit", "float32"],
)
@pytest.mark.exhaustive
def test_each_particle_fires_as_often_as_it_must(settings, x64, count, tolerance):
    """The fastest fires 700 times between two rows."""
    model = ODE(REFILLED.vector_field, [2.0, 0.0], events=REFILLED.events, **settings)
    walker, k, times = Walker(model, x64=x64), np.geomspace(0.5, 50, count), np.array([1.5, 2, 12])
    exact = refilled(k[:, None], 1.0, times)
    for cuts in ((), (1, 2)):
        found = walker(times, cuts, k=k, low=np.ones(count))
        np.testing.assert_array_equal(found[..., 1], exact[..., 1])
        np.testing.assert_allclose(found, exact, rtol=tolerance)


@pytest.mark.exhaustive
def test_two_derivatives_follow_the_moving_times_of_events(x64):
    walker = Walker(REFILLED)
    schedule = walker.schedule([1.0, 3.0])

    def solved(x):
        free = {"k": x[:1], "low": x[1:]}
        memory = walker.start(free, schedule)
        return walker.traced(REFILLED, free, schedule, memory, np.int32([0, 2]))[0][0, 1, 0]

    def derivatives(fn):
        slope = lambda x: (jax.jacfwd(fn)(x),) * 2  # noqa: E731
        return jax.jit(jax.jacfwd(slope, has_aux=True))(jnp.array([1.3, 0.8]))

    exact = derivatives(lambda x: refilled(*x, 3.0, jnp)[0])
    for found, wanted in zip(derivatives(solved), exact, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-3)


@pytest.mark.parametrize("solver", [None, IMPLICIT])
def test_no_switch_in_time_is_missed(solver):
    """A dose, and a pulse in the field that is far shorter than the gaps between rows."""

    def field(t, y, p):
        return [-y[0], jnp.where((t > p["on"]) & (t < p["on"] + 1e-3), 1e3, 0.0), 0.0]

    events = [
        Event(lambda t, y, p: t - p["on"], lambda t, y, p: y.at[0].add(1.0)),
        Event(lambda t, y, p: t - p["on"] - 1e-3, lambda t, y, p: y),
        Event([2.0], lambda t, y, p: y.at[2].set(y[0])),
    ]
    walker = Walker(ODE(field, [0.0, 0.0, 0.0], events=events, solver=solver))
    on, times = np.array([0, 1e-9, 0.7, 2, 2 + 1e-12, 4.9, 7, -1]), np.array([0, 2, 2, 5.0])
    since = np.where(on[:, None] >= 0, times - on[:, None], -1)
    dose = np.exp(-since) * (since >= 0)
    exact = np.stack([dose, np.clip(1e3 * since, 0, 1), dose[:, 1:2] * (times >= 2)], -1)
    for cuts in ((), (1, 2, 3)):
        np.testing.assert_allclose(walker(times, cuts, on=on), exact, rtol=1e-4, atol=1e-5)


def test_a_level_that_turns_while_the_state_stands_still():
    waves = Event(lambda t, y, p: jnp.cos(2 * jnp.pi * t) - p["top"], lambda t, y, p: y + 1)
    walker = Walker(ODE(lambda t, y, p: 0.0, 0.0, events=[waves]))
    top = np.r_[np.linspace(-0.999, 0.999, 20), 1.001]
    found = walker([1.0, 2.0, 100.0], top=top)
    np.testing.assert_array_equal(found, np.outer(top < 1, [1, 2, 100]))


@pytest.mark.parametrize("solver", [None, IMPLICIT])
@pytest.mark.exhaustive
def test_a_state_that_rests_on_the_surface_fires_once(solver):
    """Once it is full, it is held there, or is drawn back to the brim at the rate k."""

    def field(t, y, p):
        return [jnp.where(y[1] > 0, -p["k"] * (y[0] - 0.7), 0.3), 0.0]

    full = Event(lambda t, y, p: y[0] - 0.7, lambda t, y, p: [y[0] + p["over"], y[1] + 1])
    walker = Walker(ODE(field, [0.0, 0.0], events=[full], solver=solver))
    found = walker(np.linspace(20, 60, 30), [9], k=[0, 5, 5, 50], over=[0, 0, 0.1, 0.1])
    np.testing.assert_allclose(found, np.broadcast_to([0.7, 1], found.shape), rtol=1e-5)


def test_a_ball_bounces_until_its_bounces_pile_up():
    bounce = Event(lambda t, y, p: p["floor"] - y[0], lambda t, y, p: y.at[1].multiply(-p["e"]))
    model = ODE(lambda t, y, p: [y[1], -2.0], lambda p: [p["floor"] + 1, 0.0], events=[bounce])
    floor, e = np.array([0, 0, 100, 0, 100, 1]), np.array([1, 0.5, 0.5, 0.1, 0.1, 0.9])
    times = np.array([1.1, 2.9, 30.5])
    found = (walker := Walker(model))(times, floor=floor, e=e)[..., 0] - floor[:, None]
    for own, height in zip(e, found, strict=True):
        speeds = 2 * own ** np.arange(1, 400)
        since = times[:, None] - 1 - np.r_[0, np.cumsum(speeds)[:-1]]
        exact = (since * (speeds - since)).max(axis=1)
        np.testing.assert_allclose(height, np.where(exact > 0, exact, np.nan), atol=1e-6)
    assert not walker.outcome.hit_step_limit.any()


def test_a_relay_without_a_dead_band_fails():
    events = [
        Event(lambda t, y, p: y[0] - 20 - p["band"], lambda t, y, p: y.at[1].set(-1.0)),
        Event(lambda t, y, p: 20 - y[0], lambda t, y, p: y.at[1].set(1.0)),
    ]
    walker = Walker(ODE(lambda t, y, p: [y[1], 0.0], [19.0, 1.0], events=events))
    found = walker([9.125], band=[0.5, 0.0])[:, 0, 0]
    np.testing.assert_allclose(found, [20.125, np.nan], rtol=1e-7)
    assert not walker.outcome.hit_step_limit.any()


def test_doses_covariates_and_other_events_carry_a_level_across_zero():
    events = [
        Event(lambda t, y, p: y[1] - 0.5, lambda t, y, p: y + jnp.array([p["back"], -1, 1])),
        Event(lambda t, y, p: y[0] - p["limit"], lambda t, y, p: y + jnp.array([-p["back"], 1, 0])),
        Event("amount", lambda t, y, p: y.at[0].add(p["amount"])),
    ]
    model = ODE(lambda t, y, p: 0 * y, [0.0] * 3, observe=lambda t, y, p: y[2], events=events)
    covariates = {"amount": [1, 5, 1, -7, 5, 0, 0], "limit": [3, 3, 3, 3, 3, 9, 2]}
    data, walker = Observations(np.arange(7), np.ones(7), covariates=covariates), Walker(model)
    for cuts in ((), range(1, 7)):
        once, endless = walker(data, cuts, back=[0.0, 10.0])
        np.testing.assert_array_equal(once, [0, 1, 1, 1, 2, 2, 3])
        np.testing.assert_array_equal(endless, [0] + [np.nan] * 6)


@pytest.mark.exhaustive
def test_a_level_may_read_inputs_and_be_lowered_after_a_row():
    model = ODE(
        lambda t, y, p: [p["k"], 0.0],
        [0.0, 0.0],
        events=[Event(lambda t, y, p: y[0] - p["bar"], lambda t, y, p: y.at[1].set(t))],
        inputs={"bar": ([0, 2, 2.25, 2.25], [1, 0, 5, 0.125])},
        after_row=lambda t, y, p: y.at[0].set(0.0),
    )
    found = Walker(model)([1, 2, 3, 4], [1, 3], k=[1.0])[0, :, 1]
    np.testing.assert_allclose(found, [2 / 3, 4 / 3, 2.25, 3.125], rtol=1e-8)
