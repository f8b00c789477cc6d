"""Published control problems, typed in with no mesh and no tuning."""
