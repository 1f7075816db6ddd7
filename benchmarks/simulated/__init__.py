"""Simulated heads and twins with known truth, for the benchmarks and the tests."""
