"""How long a step may be, and whether it is accepted."""
