"""The training data, and the matching of later rows to its units."""
