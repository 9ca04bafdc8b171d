# @package _global_
# All six of the paper's figures.
methods: [catalyst+lattice]
figures: [curves, moons, distances, angles, angles_by_lambda, bits, lattice, range]
