"""Making lang directories and graphs: lexicon, grammar, HCLG, transcript graphs."""
