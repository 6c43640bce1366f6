"""From two images to a transform: the plan, the pyramid, the objective and the driver."""
