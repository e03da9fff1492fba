"""An iterate with its derivatives, and how one is made."""
