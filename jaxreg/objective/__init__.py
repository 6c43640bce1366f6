"""One level's problem: its samples, models and cost, minimising it, and the implicit gradient."""
