"""The normal and tangential steps."""
