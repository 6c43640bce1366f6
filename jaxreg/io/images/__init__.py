"""Image files, and other libraries' images."""
