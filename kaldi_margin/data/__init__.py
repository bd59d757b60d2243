"""Utterances from Kaldi directories or lhotse manifests, and the feature pipeline."""
