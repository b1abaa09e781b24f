"""The process that holds one sampler on one problem, and answers requests in lines of JSON.

A sampler's module has a class `Sampler(job)` with `compile()`, `log_densities(positions)` and
`run(seed, **settings)`. A run gives the parameters as columns in the order of their sorted names,
the weights, and the evaluations. This file also runs where there is no JAX.
"""

import collections
import importlib
import json
import sys
import time
from importlib.metadata import version

import numpy as np


def watch_jax():
    """A live count of JAX's monitoring events, by the last part of their names."""
    events = collections.Counter()

    def count(event, *args, **kwargs):
        events[event.rsplit("/", 1)[-1]] += 1

    if jax := sys.modules.get("jax"):
        jax.monitoring.register_event_listener(count)
        jax.monitoring.register_event_duration_secs_listener(count)
    return events


def answer(sampler, events, call, arguments):
    events.clear()
    start = time.perf_counter()
    try:
        value = getattr(sampler, call)(**arguments)
    except (ArithmeticError, np.linalg.LinAlgError) as error:
        return {"seconds": time.perf_counter() - start, "failure": str(error)}
    return {
        "seconds": time.perf_counter() - start,
        "value": [np.asarray(part).tolist() for part in value or ()],
        # JAX times a compilation even when the persistent cache answers it.
        "compilations": events["backend_compile_duration"] - events["cache_hits"],
        "cache_hits": events["cache_hits"],
        "cache_misses": events["cache_misses"],
    }


def main():
    replies, sys.stdout = sys.stdout, sys.stderr
    job = json.loads(sys.stdin.readline())
    module = importlib.import_module(f"benchmarks.peers.{job['module']}")
    events = watch_jax()
    sampler = module.Sampler(job)
    print(json.dumps({name: version(name) for name in job["packages"]}), file=replies, flush=True)
    for line in sys.stdin:
        print(json.dumps(answer(sampler, events, **json.loads(line))), file=replies, flush=True)


if __name__ == "__main__":
    main()
