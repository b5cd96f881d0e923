"""What every layer needs: errors, options, limits, file access, caches and threads."""
