"""The Gauss-Newton terms of a least-squares objective."""
