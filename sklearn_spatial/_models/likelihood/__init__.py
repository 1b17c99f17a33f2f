"""Maximum likelihood for a latent Gaussian outcome, by expectation propagation."""
