"""Training networks: minibatch descent on one process or several, and cross-entropy."""
