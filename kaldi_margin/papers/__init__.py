"""The papers' phone recognizers, and the fair comparison of methods."""
