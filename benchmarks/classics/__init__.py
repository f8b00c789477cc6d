"""Published control problems, typed in with no mesh and no tuning. `python -m benchmarks.classics NAME` solves one."""
