"""Discriminative training of a word recognizer."""
