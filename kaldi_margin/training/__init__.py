"""Hypothesis spaces, statistics, the training loop, checkpoints and executors."""
