"""Test problems and peer solvers, shared by the benchmarks and the tests."""
