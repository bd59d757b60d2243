"""A finished recognizer: transcribing and aligning with it, updating it and exporting it."""
