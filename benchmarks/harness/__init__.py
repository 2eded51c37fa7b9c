"""What all benchmarks share: tables, hidden cells, peers, timing and output."""
