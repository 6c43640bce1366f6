"""The CPU's fast form of a level's cost: programs that every size of image shares, and NumPy around them."""
