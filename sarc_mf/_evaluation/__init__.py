"""Calls of the user's functions: counted, scaled, differenced and checked."""
