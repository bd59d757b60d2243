"""From raw features to those that a model scores: the pipeline, transforms and encoders."""
