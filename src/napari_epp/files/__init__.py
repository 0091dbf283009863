"""Images and recipes on disk."""
