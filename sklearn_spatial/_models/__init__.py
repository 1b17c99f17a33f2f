"""One folder for each model family, with its solver and its results."""
