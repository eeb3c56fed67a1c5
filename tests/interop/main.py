"""Runs the test modules beside this file. `run` starts it, inside a network namespace."""

import sys
import unittest
from pathlib import Path


def main() -> int:
    arguments = ["interop", "discover", "--verbose", "--start-directory", str(Path(__file__).parent), *sys.argv[1:]]
    result = unittest.main(module=None, argv=arguments, exit=False).result
    # A skip counts as a failure, and a test with several failed subtests counts once.
    problems = result.failures + result.errors + result.skipped
    failed = len({getattr(test, "test_case", test).id() for test, _ in problems})
    print(f"{max(result.testsRun - failed, 0)} passed, {failed} failed")
    return 0 if result.testsRun and not failed else 1


if __name__ == "__main__":
    sys.exit(main())
