"""The search for modes, as pure functions of one problem."""
