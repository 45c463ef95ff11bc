"""What the benchmarks share: workloads, banks, transients, timed processes and tables."""
