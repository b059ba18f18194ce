"""Speed benchmarks and the paper's experiments. `python -m benchmarks` lists them."""
