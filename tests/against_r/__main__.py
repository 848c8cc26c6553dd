"""Starfed, from separate sites, against R's lm and glm on the pooled rows. It needs Rscript.

Where the two differ, 80-digit arithmetic says which is right. The run fails if that is ever not Starfed.
"""

import argparse
import logging
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

from threadpoolctl import threadpool_limits

import starfed
from against_r.generated_fits import generate
from against_r.outcomes import PooledFit, outcome


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=2000)
    parser.add_argument("--seeds", type=int, nargs="*", help="only these")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    seeds, counts = options.seeds or range(options.first, options.first + options.problems), Counter[str]()
    with tempfile.TemporaryDirectory() as name, threadpool_limits(1):
        folder, listed = Path(name), ["seed\tformula\tloss\tweighted"]
        for seed in seeds:
            (problem := generate(seed)).frame.to_csv(folder / f"{seed}.csv", index=False)
            listed.append(f"{seed}\t{problem.formula}\t{problem.loss}\t{str(problem.is_weighted).upper()}")
        (folder / "list.tsv").write_text("\n".join(listed) + "\n")
        subprocess.run(["Rscript", Path(__file__).with_name("pooled.R"), folder], check=True)
        for seed in seeds:
            problem = generate(seed)
            try:
                result = starfed.simulate(problem.job(str(folder / f"{seed}.csv")) | {"method": {"max_rounds": 3000}})
                found = outcome(problem, result, PooledFit.read(folder / f"{seed}.r"))
            except starfed.InputError as error:
                found = f"FAULT: {error}"
            counts[found] += 1
            if found.startswith("FAULT"):
                print(seed, problem.loss, problem.formula, "weighted" * problem.is_weighted, found, flush=True)
    for found, count in counts.most_common():
        print(f"{count:6,} {found}")
    sys.exit(any(found.startswith("FAULT") for found in counts))


if __name__ == "__main__":
    main()
