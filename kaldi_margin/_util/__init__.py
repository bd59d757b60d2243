"""What any program needs: errors, files, options, threads and compiled kernels."""
