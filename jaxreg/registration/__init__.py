"""Running a plan: the driver, each kind of stage, and the result with its status and doubts."""
