"""Linear maps, assembled or given by products."""
