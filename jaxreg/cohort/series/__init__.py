"""The methods behind `correct_motion`: tracking, aligning all frames at once, and registering them one by one."""
