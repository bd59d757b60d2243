"""Hypothesis spaces and their competitors, and the passes that put a criterion to them."""
