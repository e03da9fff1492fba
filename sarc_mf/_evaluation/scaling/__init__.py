"""Finding the scales of x, c and f."""
