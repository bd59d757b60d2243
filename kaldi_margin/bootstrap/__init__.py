"""What Kaldi would otherwise supply: features, lang, ML model, graphs, alignments."""
