"""What every layer needs: errors, checks of arguments, files, limits on time and memory, and type names."""
