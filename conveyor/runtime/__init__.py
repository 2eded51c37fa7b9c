"""How a module runs: in a kernel or in torch, in which chunks, and at which precision."""
