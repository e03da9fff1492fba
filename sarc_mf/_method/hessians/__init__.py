"""What stands in for a Hessian that is missing or expensive."""
