"""Finding the units of x and c from the functions near one point."""
