"""A solve that is cut short and then resumed, by the same call.

In a batch job, call `solve` with `checkpoint` and `resume=True`, and submit the job until it converges.
"""

import tempfile
from pathlib import Path

import sarc_mf
from sarc_mf import gallery

case = gallery.semilinear2d(64)

with tempfile.TemporaryDirectory() as folder:
    keywords = {"tol": 1e-8, "checkpoint": Path(folder) / "solve.npz", "resume": True, "verbose": True}
    print("The first job finds no file, and stops after two iterations, as if its time were up.")
    first = sarc_mf.solve(case.problem, case.x0, callback=lambda progress: progress.nit == 2, **keywords)
    print("The second goes on from there.")
    result = sarc_mf.solve(case.problem, case.x0, **keywords)

print(result)
