"""The readers behind `data.sound`: libsndfile for plain files, and FFmpeg for all others."""
