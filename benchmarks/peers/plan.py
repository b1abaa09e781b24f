"""Who runs, with which grid of settings, and for what share of the time."""

from typing import NamedTuple

PROBLEMS = ("bernoulli_04", "erk", "lynx_hare", "lorenz_x")
# For a peer's whole solve. Posterior draws need far fewer, and under `vmap` one particle that
# blows up holds back all the others until this limit.
MAX_STEPS = 512
JAX = ("jax", "jaxlib", "diffrax", "numpyro", "numpy")


class Entrant(NamedTuple):
    """`shares` divide the time, in the order of PROBLEMS. They are about seconds on 2 cores."""

    label: str
    job: dict
    shares: tuple[int, ...]
    is_peer: bool = True


def _blackjax(path, ensemble):
    packages = ("blackjax", *JAX)
    return {"module": "blackjax_smc", "packages": packages, "path": path, "ensemble": ensemble}


# Cheap samplers come first, so that the time they leave goes to the costly ones.
SAMPLERS = {
    "jenkf": Entrant(
        "jenkf", {"module": "jenkf_default", "packages": ("jenkf", *JAX)}, (25, 35, 35, 35), False
    ),
    "ibis": Entrant(
        "particles IBIS, numba solver",
        {"module": "particles_ibis", "packages": ("particles", "numba", "numpy")},
        (12, 20, 25, 25),
    ),
    "blackjax_tempered_ensemble": Entrant(
        "BlackJAX tempered, jenkf's solver", _blackjax("tempered", True), (0, 25, 25, 25), False
    ),
    "blackjax_data_ensemble": Entrant(
        "BlackJAX data path, jenkf's solver", _blackjax("data", True), (0, 28, 28, 28), False
    ),
    "nuts": Entrant("NumPyro NUTS", {"module": "numpyro_nuts", "packages": JAX}, (15, 40, 45, 45)),
    "blackjax_tempered": Entrant(
        "BlackJAX tempered", _blackjax("tempered", False), (15, 55, 60, 70)
    ),
    "blackjax_data": Entrant("BlackJAX data path", _blackjax("data", False), (15, 60, 70, 90)),
}

# (move, moves a stage, share of the ESS at which a stage ends). The most promising come first,
# because a costly sampler has no time for the rest.
_I, _R = "independent", "random_walk"
_MOVES = {
    "bernoulli_04": [(_I, 2, 0.5), (_R, 3, 0.5), (_I, 1, 0.5), (_I, 5, 0.5), (_R, 8, 0.5)],
    "erk": [(_I, 2, 0.3), (_I, 1, 0.5), (_R, 5, 0.5), (_I, 2, 0.5), (_I, 1, 0.3), (_I, 4, 0.3)],
    "lynx_hare": [(_I, 8, 0.5), (_R, 10, 0.5), (_I, 2, 0.8), (_I, 4, 0.5), (_R, 5, 0.5)],
    "lorenz_x": [(_I, 4, 0.5), (_R, 5, 0.5), (_I, 2, 0.5), (_I, 2, 0.8), (_R, 15, 0.5)],
}


def grid(problem, sampler):
    """The settings to screen, as keyword arguments of the sampler's `run`."""
    if sampler == "jenkf":
        return [{}]
    if sampler == "nuts":
        return [{"target_acceptance": level} for level in (0.8, 0.65)]
    names = ("move", "moves", "target_ess")
    settings = [dict(zip(names, values, strict=True)) for values in _MOVES[problem]]
    if sampler == "ibis":
        settings.append(dict(zip(names, (_I, 4, 0.5), strict=True), waste_free=True))
    return settings
