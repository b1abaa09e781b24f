"""AMICI and pyPESTO. Run as a script in their own environment: peer.py TASK.json ANSWER.json."""

import json
import logging
import os
import sys
import time
from pathlib import Path

import numpy as np
import pypesto.petab
import pypesto.sample as sampling

SAMPLERS = {
    "adaptive Metropolis": lambda: sampling.AdaptiveMetropolisSampler({"show_progress": False}),
    "parallel tempering": lambda: sampling.AdaptiveParallelTemperingSampler(
        sampling.AdaptiveMetropolisSampler(), n_chains=5, options={"show_progress": False}
    ),
}


class Peer:
    def __init__(self, task):
        folder = Path(task["folder"]).absolute()
        self.importer = pypesto.petab.PetabImporter.from_yaml(
            task["yaml"], output_folder=str(folder), model_name=folder.name
        )
        self.petab = self.importer.petab_problem
        creator = self.importer.create_objective_creator()
        model = creator.create_model(verbose=False, generate_sensitivity_code=False)
        self.objective = creator.create_objective(model=model, verbose=False)
        self.objective.guess_steadystate = False
        self.objective.amici_solver.set_max_steps(10**5)

    def use(self, rtol, atol):
        self.objective.amici_solver.set_relative_tolerance(rtol)
        self.objective.amici_solver.set_absolute_tolerance(atol)

    def score(self, points):
        """The log-likelihoods, and the CPU seconds for one inside AMICI and through pyPESTO."""
        nominal = dict(zip(self.petab.x_ids, self.petab.x_nominal, strict=True))
        scaled = (self.petab.scale_parameters(nominal | point) for point in points)
        vectors = [np.array([x[name] for name in self.petab.x_ids]) for x in scaled]
        found, inside, start = [], 0.0, time.process_time()
        for x in vectors:
            answer = self.objective(x, return_dict=True)
            found.append(-float(answer["fval"]))
            inside += sum(own["cpu_time_total"] for own in answer["rdatas"]) / 1000
        whole = time.process_time() - start
        return {"values": found, "seconds": inside / len(found), "whole": whole / len(found)}

    def likelihoods(self, task):
        self.use(1e-12, 1e-20)
        reference, trials = self.score(task["points"])["values"], []
        for rtol in task["rtols"]:
            for atol in (rtol * 1e-2, rtol * 1e-6):
                self.use(rtol, atol)
                trials.append({"rtol": rtol, "atol": atol} | self.score(task["points"]))
        return {"reference": reference, "trials": trials}

    def chains(self, task):
        """Each starts at the published optimum, and loses its first fifth."""
        self.use(task["rtol"], task["atol"])
        problem, found = self.importer.create_problem(self.objective), {}
        names = [problem.x_names[i] for i in problem.x_free_indices]
        start = np.clip(self.petab.x_nominal_free_scaled, problem.lb, problem.ub)
        for label, make in SAMPLERS.items():
            chains, began = [], time.process_time()
            for seed in range(task["runs"]):
                np.random.seed(seed)  # noqa: NPY002, as pyPESTO draws from the global generator.
                sampler, until = make(), time.process_time() + task["seconds"]
                sampler.initialize(problem, start)
                while time.process_time() < until:
                    sampler.sample(100)
                trace = sampler.get_samples()["trace_x"][0]
                chains.append(dict(zip(names, trace[len(trace) // 5 :].T.tolist(), strict=True)))
            found[label] = {"runs": chains, "seconds": time.process_time() - began}
        return found


if __name__ == "__main__":
    # AMICI's build looks for the environment's own SWIG.
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    logging.disable(logging.ERROR)
    task = json.loads(Path(sys.argv[1]).read_text())
    Path(sys.argv[2]).write_text(json.dumps(getattr(Peer(task), task["kind"])(task)))
