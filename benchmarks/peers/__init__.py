"""jenkf beside other samplers, on the same data, priors, solver and relative tolerance.

Run `python -m benchmarks.peers --help`. `plan` says who runs with which settings, `contest`
screens and scores one sampler on one problem, and each sampler lives in a `worker` process.
"""
