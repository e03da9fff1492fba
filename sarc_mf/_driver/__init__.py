"""The solver as callers meet it: stepping, reporting and checkpoints."""
