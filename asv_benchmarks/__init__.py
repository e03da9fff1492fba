"""Benchmarks for asv (`bench_*`), and the comparisons with other solvers that the docs report."""
