"""pyPESTO with AMICI on a PEtab problem. It runs in their own environment, and imports nothing of ift.

Usage: python -I pypesto_rival.py PROBLEM.yaml BUILD_FOLDER RESULT.npz STARTS SAMPLING_SECONDS
"""

import logging
import sys
import time
from importlib import import_module

import numpy as np

CHUNK = 1000  # steps of the chain between looks at the clock


def main(problem_file: str, build: str, out: str, starts: str, seconds: str) -> None:
    optimize, petab, sample = (import_module(f"pypesto.{name}") for name in ("optimize", "petab", "sample"))
    np.random.seed(0)
    began = time.perf_counter()
    problem = petab.PetabImporter.from_yaml(problem_file, output_folder=build).create_problem()
    logging.disable(logging.CRITICAL)
    clocks = [(time.perf_counter(), time.process_time())]
    optimizer = optimize.FidesOptimizer(verbose=logging.CRITICAL)
    found = optimize.minimize(problem, optimizer, n_starts=int(starts), progress_bar=False).optimize_result
    clocks.append((time.perf_counter(), time.process_time()))
    sampler = sample.AdaptiveMetropolisSampler({"show_progress": False})
    sampler.initialize(problem, problem.get_reduced_vector(found.x[0]))
    while time.perf_counter() - clocks[1][0] < float(seconds):
        sampler.sample(CHUNK)
    clocks.append((time.perf_counter(), time.process_time()))
    np.savez(
        out,
        build=clocks[0][0] - began,
        spans=np.diff(clocks, axis=0),
        log_likelihoods=-np.array(found.fval, float),
        chain=sampler.get_samples().trace_x[0],
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
