"""Laws that are drawn from in compiled code."""
