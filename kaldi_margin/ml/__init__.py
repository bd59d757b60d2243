"""Maximum-likelihood training of GMM-HMMs, and the building of their decision trees."""
