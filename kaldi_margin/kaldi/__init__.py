"""Kaldi's file formats and directory conventions. No training logic."""
