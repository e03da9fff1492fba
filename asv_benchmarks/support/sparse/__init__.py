"""Sparse problems of middle size, most of them not convex, as CasADi models.

Those marked COPS follow E. Dolan, J. Moré and T. Munson, "Benchmarking optimization software with COPS 3.0" (2004).
Data and meshes that it reads from files are generated here, so the optima of the fits and meshes are not its own.
"""
