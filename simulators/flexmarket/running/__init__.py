"""A run that is stepped slot by slot, and its parts. mosaik and the other drivers step these."""
