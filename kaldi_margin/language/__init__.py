"""Language tools: n-gram models, and spelling words by their letters or by guesses."""
