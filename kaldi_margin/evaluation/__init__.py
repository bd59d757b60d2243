"""Decoding, error rates, significance and the report."""
