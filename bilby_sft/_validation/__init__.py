"""The check of a likelihood against sums over every sample."""
