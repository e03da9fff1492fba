"""The choice of linear solver."""
