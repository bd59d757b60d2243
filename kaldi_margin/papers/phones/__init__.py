"""Phone recognizers: a full-covariance HMM and a semi-Markov model."""
