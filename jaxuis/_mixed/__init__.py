"""Maximum likelihood for groups that each have their own latent variables."""
