"""Benchmarks of speed and accuracy, each beside other solvers in one run. Timings are noisy, so the ratios count."""
