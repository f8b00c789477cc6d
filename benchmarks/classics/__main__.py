"""Solves the named problems, and prints each one's figures as JSON. With no name, it lists the names."""

import json
import sys

import pyomo_ensemble as pe
from benchmarks.classics import flight, machines, processes  # noqa: F401  (they fill the catalogue)
from benchmarks.classics.catalogue import CLASSICS

SECONDS = 60

for classic in (CLASSICS[name] for name in sys.argv[1:]):
    check = pe.solve(classic.build(), options={"timelimit": SECONDS}).check
    print(
        json.dumps(
            {
                "source": classic.source,
                "value": classic.value,
                "ours": check.objective,
                "passed": check.passed,
            }
        )
    )
if not sys.argv[1:]:
    print(json.dumps(list(CLASSICS)))
