"""Maximum-likelihood training of GMM-HMMs, and their decision trees."""
