"""The parts that kernels are made of: densities, skew operators, solvers and maps."""
