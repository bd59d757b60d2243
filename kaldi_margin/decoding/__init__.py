"""Decoding, error rates and the report."""
