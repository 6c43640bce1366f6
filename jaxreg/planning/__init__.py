"""What to run: stages, defaults, settings, checks and the plan. Nothing here reads a voxel."""
