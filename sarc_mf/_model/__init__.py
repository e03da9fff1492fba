"""The problem, options and result, and checked calls of the user's functions."""
