"""Lexicons, n-gram models, lang directories and graphs."""
