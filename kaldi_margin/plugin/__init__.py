"""The contract between the host and its plugins. Nothing here imports numba."""
