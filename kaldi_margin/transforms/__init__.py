"""LDA, MLLT and fMLLR: their statistics under a posterior, and their estimates."""
