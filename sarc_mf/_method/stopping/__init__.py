"""Whether a solve has succeeded, or why it has failed."""
