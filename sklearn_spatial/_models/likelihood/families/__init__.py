"""What a label says of its unit's latent outcome: one file for each kind of label."""
