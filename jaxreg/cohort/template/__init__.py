"""The unbiased average of a group, in memory or in a folder."""
