"""Checking a cohort: what is measured and drawn of each subject, which are outliers, and the page."""
