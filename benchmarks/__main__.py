"""python -m benchmarks [SUITE ...] prints each suite's table."""

import pkgutil
import sys
import tempfile

SUITES = {
    "inversion": "spins.suites:inversion",
    "real_sizes": "spins.suites:real_sizes",
    "quantum": "quantum.suites:beside_peers",
    "chains": "growth:chains",
    "growth": "growth:members_and_segments",
    "startup": "commands:startup",
    "solving_again": "receding:suite",
    "solvers": "commands:solvers",
    "pulses": "commands:pulses",
    "trains": "experiments:trains",
    "many_parameters": "experiments:many_parameters",
    "noise": "noisy_gate:noise",
    "plants": "plants.suite:suite",
    "plants_beside": "plants.suite:beside_itself_and_pyomo",
    "classics": "classics.suite:suite",
    "verdicts": "verdicts.suite:suite",
    "mixed": "mixed.suite:suite",
    "mixed_uncertainty": "mixed.uncertainty:suite",
    "releases": "releases:suite",
}

if __name__ == "__main__":
    if set(sys.argv[1:]) - set(SUITES):
        sys.exit(f"The suites are {', '.join(SUITES)}.")
    for name in sys.argv[1:] or SUITES:
        print(f"\n{name}\n")
        with tempfile.TemporaryDirectory() as folder:
            for number, row in enumerate(pkgutil.resolve_name(f"benchmarks.{SUITES[name]}")(folder)):
                for cells in ([row, ["---"] * len(row)] if number == 0 else []) + [row.values()]:
                    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
