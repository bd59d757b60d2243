"""Language tools: n-gram models, and spelling words by their letters, by guesses or in pieces."""
