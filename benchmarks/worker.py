"""Calls one function, and prints its result and the peak memory as JSON."""

import json
import pkgutil
import resource
import sys

result = pkgutil.resolve_name(f"benchmarks.{sys.argv[1]}")(*json.loads(sys.argv[2]))
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
print(json.dumps(result | {"megabytes": round(peak)}))
