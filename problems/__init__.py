"""Models and data with known answers, for the tests and the benchmarks alike."""
