"""Images, their geometry, interpolation and filters."""
