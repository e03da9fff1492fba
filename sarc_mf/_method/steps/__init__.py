"""The subproblems at a point, and the steps that they give."""
