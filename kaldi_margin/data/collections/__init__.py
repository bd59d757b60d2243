"""Recordings and transcripts as people keep them: in a folder, or listed in a table."""
