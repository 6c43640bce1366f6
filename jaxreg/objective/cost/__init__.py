"""The objective as a function of any transform, for `jaxreg.Cost` and `jaxreg.fpsgd`."""
