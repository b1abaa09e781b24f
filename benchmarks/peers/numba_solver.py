"""An adaptive Runge-Kutta solver in numba, with diffrax's tableau, interpolant and error norm.

A walk is `walk(parameters, memory, start, stop)`. It gives each particle's log-likelihood of those
rows, using all cores. A row of `memory` is the time, the step size and the state, kept in place.
"""

import numba
import numpy as np

parallel = numba.njit(parallel=True, error_model="numpy")
BLOCK = 25


def function_walk(model, job):
    times, values, score = np.array(job["times"]), np.array(job["values"]), model.score

    @parallel
    def walk(parameters, memory, start, stop):
        total = np.zeros(len(parameters))
        for n in numba.prange(len(parameters)):
            for row in range(start, stop):
                total[n] += score(times[row], memory[n], parameters[n], values[row])
        return total

    return walk


def ode_walk(model, job):
    times, values = np.array(job["times"]), np.array(job["values"])
    score, size, initial, field = model
    ode, max_steps = job["ode"], job["max_steps"]
    t0, rtol, atol, order = ode["t0"], ode["rtol"], ode["atol"], ode["order"]
    lower, error, dense = (np.array(ode[name]) for name in ("lower", "error", "dense"))
    stages, degree = dense.shape
    first_step = times[times > t0][0] - t0

    @numba.njit(inline="always", error_model="numpy")
    def attempt(y, p, h, slopes, ahead):
        """The last stage is the step's result, left in `ahead`. Gives the scaled error."""
        for stage in range(1, stages):
            for i in range(size):
                change = 0.0
                for j in range(stage):
                    change += lower[stage, j] * slopes[j, i]
                ahead[i] = y[i] + h * change
            field(ahead, p, slopes[stage])
        squares = 0.0
        for i in range(size):
            estimate = 0.0
            for j in range(stages):
                estimate += error[j] * slopes[j, i]
            squares += (h * estimate / (atol + rtol * max(abs(y[i]), abs(ahead[i])))) ** 2
        return np.sqrt(squares / size)

    @numba.njit(error_model="numpy", fastmath={"contract", "reassoc", "arcp"})
    def solve(p, memory, row, stop, slopes, ahead, between, polynomial):
        y, total = memory[2:], 0.0
        if row == 0:
            memory[0], memory[1] = t0, first_step
            initial(p, y)
        t, wanted = memory[0], memory[1]
        if row < stop and times[row] == t:
            total += score(t, y, p, values[row])
            row += 1
        field(y, p, slopes[0])
        for _ in range(max_steps):
            if row >= stop or np.isnan(t):
                break
            last = wanted >= times[stop - 1] - t
            h = times[stop - 1] - t if last else wanted
            ratio = attempt(y, p, h, slopes, ahead)
            factor = min(10.0, max(0.2, 0.9 * ratio ** (-1 / order))) if ratio < np.inf else 0.2
            if not ratio < 1:
                wanted = h * factor
                continue
            end = times[stop - 1] if last else t + h
            if times[row] <= end:
                for power in range(degree):
                    for i in range(size):
                        change = 0.0
                        for j in range(stages):
                            change += dense[j, power] * slopes[j, i]
                        polynomial[power, i] = h * change
            while row < stop and times[row] <= end:
                share = (times[row] - t) / h
                for i in range(size):
                    change = 0.0
                    for power in range(degree):
                        change = (change + polynomial[power, i]) * share
                    between[i] = y[i] + change
                total += score(times[row], between, p, values[row])
                row += 1
            for i in range(size):
                y[i], slopes[0, i] = ahead[i], slopes[stages - 1, i]
            t, wanted = end, max(wanted, h * factor)
        failed = row < stop or not total > -np.inf
        memory[0], memory[1] = np.nan if failed else t, wanted
        return -np.inf if failed else total

    @parallel
    def walk(parameters, memory, start, stop):
        total = np.empty(len(parameters))
        for block in numba.prange(-(-len(parameters) // BLOCK)):
            slopes, polynomial = np.empty((stages, size)), np.empty((degree, size))
            ahead, between = np.empty(size), np.empty(size)
            for n in range(block * BLOCK, min((block + 1) * BLOCK, len(parameters))):
                total[n] = solve(
                    parameters[n], memory[n], start, stop, slopes, ahead, between, polynomial
                )
        return total

    return walk
