"""The two parts of `python -m jaxuis`."""
