"""A PEtab problem by pyPESTO, AMICI and Fides: one start after another, until one reaches the goal."""

import json
import math
import os
import sys
import tempfile
import time

import numpy as np
import pypesto.optimize
import pypesto.petab

request, least, starts = json.load(sys.stdin), math.inf, 0
np.random.seed(0)  # noqa: NPY002  (pyPESTO draws its starts from this generator)
with tempfile.TemporaryDirectory() as folder:
    os.chdir(folder)  # so that AMICI finds no compiled model
    began = time.perf_counter()
    problem = pypesto.petab.PetabImporter.from_yaml(request["path"]).create_problem()
    optimizer = pypesto.optimize.FidesOptimizer(verbose=0)
    while least > request["goal"] and starts < 64:
        found = pypesto.optimize.minimize(problem, optimizer, n_starts=1, progress_bar=False)
        least, starts = min([least, *found.optimize_result.fval]), starts + 1
    print(json.dumps({"seconds": time.perf_counter() - began, "least": least, "starts": starts}))
