"""The marginal likelihood of grouped data, as a pure function."""
