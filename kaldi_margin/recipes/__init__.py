"""Jobs made of several steps: the whole pipeline, the demo, comparisons."""
