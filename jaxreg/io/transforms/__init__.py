"""Transform files, in jaxreg's format and in those of other tools."""
