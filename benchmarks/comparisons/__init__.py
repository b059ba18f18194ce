"""The error of whole tasks, beside other methods."""
