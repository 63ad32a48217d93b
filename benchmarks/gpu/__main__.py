"""`python -m benchmarks.gpu`: compiles every sampler for a GPU, and holds its counts to budgets."""

import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from benchmarks.gpu.cases import CASES, HEADER, measure


def main() -> int:
    cases = [case for case in CASES if all(word in str(case) for word in sys.argv[1:])]
    print(HEADER, flush=True)
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        failures = 0
        for case, future in [(case, pool.submit(measure, case)) for case in cases]:
            error = future.exception()
            line, passed = (f"{case}  FAILED: {error!r}", False) if error else future.result()
            print(line, flush=True)
            failures += not passed
    print(f"gpu: {len(cases) - failures} passed, {failures} failed")
    return int(failures > 0 or not cases)


if __name__ == "__main__":
    sys.exit(main())
