"""Forced alignment, with any acoustic model."""
