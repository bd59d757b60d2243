"""Kaldi's files, TextGrids, CTM and subtitles, and our own records with their upgrades."""
