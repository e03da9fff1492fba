"""The three kinds of step, and the choice between them."""
