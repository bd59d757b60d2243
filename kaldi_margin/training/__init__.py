"""The training loop with its checkpoints and selection on dev, for any kind of model."""
