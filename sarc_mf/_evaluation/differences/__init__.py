"""Derivatives by differences, which never leave the bounds and know their own error."""
