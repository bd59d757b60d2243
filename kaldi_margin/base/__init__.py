"""What every layer needs: errors, safe file access, compiled kernels, threads."""
