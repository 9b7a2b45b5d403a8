"""Four problems of the PEtab benchmark collection, read from their own files and fitted.

--data names a folder that holds petab/, with the problems' folders in it, from
Benchmarking-Initiative/Benchmark-Models-PEtab (BSD-3-Clause).
"""

from _common import arguments

import jaxepi as je

PROBLEMS = "Rahman_MBS2016", "Perelson_Science1996", "Bertozzi_PNAS2020", "Giordano_Nature2020"

if __name__ == "__main__":
    options = arguments(__doc__, needs_data=True)
    for name in PROBLEMS[: 1 if options.quick else None]:
        (path,) = (options.data / "petab" / name).glob("*.yaml")
        problem = je.read_petab(path)
        fit = je.fit(problem)
        print(
            fit,
            f"\nThe log-likelihood went from {problem.log_likelihood():.8g} to {fit.log_likelihood:.8g}.\n",
        )
        fit.plot().savefig(options.out / f"{name}.png", dpi=150)
