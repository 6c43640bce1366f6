"""`Struct`, the class of every value; arithmetic on pytrees; named options and warnings."""
