"""Each kind of stage, as a function from one `State` to the next."""
