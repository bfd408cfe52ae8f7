"""One Rothe solve in a fresh process on one core, by this tree or by the first release.

As a script this is that process. It uses only what both versions have.
"""

import json
import sys
import time


def main(file: str, accuracy: str, warm_up: str) -> None:
    import rothe
    from levysde import load_case

    rothe.solve(load_case(warm_up), accuracy=0.1, threads=1)  # another case, which loads the libraries
    start = time.process_time()
    solution = rothe.solve(load_case(file), accuracy=float(accuracy), threads=1)
    seconds, last = time.process_time() - start, solution.limit or solution
    values, errors = last.values.ravel().tolist(), last.errors.ravel().tolist()
    print(json.dumps([seconds, solution.unknowns, bool(solution.reached), values, errors]))


if __name__ == "__main__":
    main(*sys.argv[1:])
