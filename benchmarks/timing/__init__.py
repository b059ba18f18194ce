"""Speed, beside tuned baselines."""
