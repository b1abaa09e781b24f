"""Simulators in a module of their own, so that other processes can import them without JAX."""

import os
import subprocess
import sys

import numpy as np


def line(times, p):
    return p["k"] * times


def integrated_line(times, p):
    from scipy.integrate import solve_ivp

    return solve_ivp(lambda t, y: [p["k"]], (0, times[-1]), [0.0], t_eval=times).y.T


def program(times, p):
    code = "import sys; k, *times = map(float, sys.argv[1:]); print(*(k * t for t in times))"
    command = [sys.executable, "-ISc", code, *map(str, (p["k"], *times))]
    return np.array(subprocess.check_output(command, text=True).split(), float)


def crash(times, p):
    os._exit(1)
