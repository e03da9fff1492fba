"""What users state and get back: the problem, the options and the result."""
