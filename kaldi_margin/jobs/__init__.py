"""Spreading work: passes over utterances, and the runners that say where they run."""
