"""Lowering the violation alone, where ordinary steps have stopped helping."""
