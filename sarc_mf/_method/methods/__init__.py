"""The three kinds of step, and the choice among them."""
