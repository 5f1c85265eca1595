"""Short Fourier transforms: their bands and windows, and how they are made."""
