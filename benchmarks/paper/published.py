"""The numbers that the paper reports, to set beside ours."""

from benchmarks.paper.plan import ALGORITHM_1, ALGORITHM_2, IS, MH

REFINEMENTS = {"bernoulli_04": 9, "bernoulli_08": 6, "lorenz_x": 9, "lorenz_y": 8, "erk": 12}

# The errors of k1 to k11 after the last row, in units of 1e-4, by particle count and method.
ERK_ERRORS = {
    5000: {
        ALGORITHM_1: (94, 915, 91, 78, 2, 92, 651, 191, 65, 11, 56),
        ALGORITHM_2: (78, 877, 93, 80, 3, 91, 668, 199, 108, 12, 68),
        MH: (287, 1011, 119, 201, 11, 202, 936, 421, 888, 16, 299),
        IS: (215, 920, 94, 75, 1, 100, 669, 307, 111, 15, 45),
    },
    10_000: {
        ALGORITHM_1: (82, 928, 101, 82, 2, 97, 687, 206, 40, 15, 36),
        ALGORITHM_2: (92, 906, 95, 80, 1, 101, 695, 207, 23, 14, 23),
        MH: (429, 942, 113, 128, 27, 177, 946, 373, 532, 28, 652),
        IS: (213, 922, 92, 71, 1, 106, 653, 289, 125, 14, 58),
    },
}
