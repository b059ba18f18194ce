"""The procedure for one problem, as pure functions: search, adapt, pilot, plan, run."""
