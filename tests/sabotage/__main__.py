"""Run the tests with a part of dmrinoise spoilt, and list those that used it and still passed.

The sabotages are each method as the identity, σ doubled, and the noise floor left in. A survivor
that is about the result should be strengthened or deleted; one about files or messages may stay.
Start from a suite that passes. Any other arguments go to pytest.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

from tests.sabotage.startup import sitecustomize

STARTUP = Path(sitecustomize.__file__).parent
ALL_PASSED, SOME_FAILED = 0, 1  # pytest's exit codes


def run_tests(sabotage, words, chosen):
    """Each test's name, whether it met the sabotage, and its outcome."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if chosen is not None:
            (folder / "chosen.json").write_text(json.dumps(chosen))
        path = os.pathsep.join([str(STARTUP), str(STARTUP.parents[2])])
        variables = {"SABOTAGE": sabotage, "SABOTAGE_FOLDER": name, "PYTHONPATH": path}
        line = [sys.executable, "-m", "pytest", "-p", "tests.sabotage.plugin", "-q", "--tb=no"]
        line += ["-rN", "--disable-warnings", "-p", "no:cacheprovider"]
        line += ["--continue-on-collection-errors", *words]
        status = subprocess.run(line, env=os.environ | variables).returncode
        if status not in (ALL_PASSED, SOME_FAILED):
            sys.exit(status)
        rows = (row for file in folder.glob("*.jsonl") for row in file.read_text().splitlines())
        return list(map(json.loads, rows))


def try_sabotage(sabotage, words, record, again):
    """The outcome of each test that met it now. The record also keeps those of earlier runs."""
    known = json.loads(record.read_text()) if record.exists() else {}
    if again and not known:
        sys.exit(f"{record} names no test. Run this without --again first.")
    results = run_tests(sabotage, words, list(known) if again else None)
    met = {test: outcome for test, has_met_it, outcome in sorted(results) if has_met_it}
    if not met:
        sys.exit(f"No test met the sabotage '{sabotage}'. Choose others, or mend its entry.")
    rerun = {test for test, *_ in results}
    record.parent.mkdir(parents=True, exist_ok=True)
    kept = {test: outcome for test, outcome in known.items() if test not in rerun}
    record.write_text(json.dumps(kept | met, indent=0, sort_keys=True))
    return met


def show_survivors(sabotage, outcomes):
    survivors = [test for test, outcome in outcomes.items() if outcome == "passed"]
    print(f"\n{sabotage}: {len(survivors)} of the {len(outcomes)} tests that met it still passed")
    cases = Counter(test.partition("[")[0] for test in outcomes)
    for function, count in Counter(test.partition("[")[0] for test in survivors).items():
        print(f"  {function}", *[f"({count} of {cases[function]} cases)"] * (cases[function] > 1))


def main():
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--only", choices=sitecustomize.SABOTAGES, action="append")
    parser.add_argument("--again", action="store_true", help="only the tests that met it before")
    parser.add_argument("--records", type=Path, default="build/sabotage", help="a folder")
    options, words = parser.parse_known_args()
    for name in options.only or sitecustomize.SABOTAGES:
        outcomes = try_sabotage(name, words, options.records / f"{name}.json", options.again)
        show_survivors(name, outcomes)


if __name__ == "__main__":
    main()
