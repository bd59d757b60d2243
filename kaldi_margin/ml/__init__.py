"""Maximum-likelihood training, and forced alignment."""
