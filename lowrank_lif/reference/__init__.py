"""Independent answers: the simulator, its estimators and the diffusion formulas."""
