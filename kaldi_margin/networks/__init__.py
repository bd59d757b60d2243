"""Neural acoustic models: the network, its pretrained encoder, and their files."""
