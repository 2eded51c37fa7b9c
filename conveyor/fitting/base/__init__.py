"""What all solvers share: chunked data, options, the greedy loop and least squares."""
