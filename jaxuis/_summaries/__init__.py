"""What a result is, and how it prints."""
