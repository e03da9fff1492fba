"""Vectors, their spaces, the ranks that share them, and the tally of work."""
