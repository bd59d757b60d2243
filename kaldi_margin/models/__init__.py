"""Transition models, decision trees, Gaussian mixtures and the phone models."""
