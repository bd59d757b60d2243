"""Acoustic models and their parts: transitions, trees, mixtures, scores and posteriors."""
