"""What one iteration hands to the next."""
