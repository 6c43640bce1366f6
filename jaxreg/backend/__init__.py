"""Where and how array code runs: NumPy or JAX, loops, threads, compiling and its cache."""
