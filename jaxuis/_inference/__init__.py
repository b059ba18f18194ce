"""The procedures: a pilot, a plan, and a run that reaches the goal."""
