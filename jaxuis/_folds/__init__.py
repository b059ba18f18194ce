"""Leave-one-out cross-validation: one shared run, and the engine for the hard folds."""
