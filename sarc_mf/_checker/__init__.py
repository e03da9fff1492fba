"""Tests of a problem's derivatives, metrics and preconditioners."""
