"""The outer iteration over an explicit state."""
