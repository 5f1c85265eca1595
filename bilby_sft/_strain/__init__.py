"""From a user's strain and noise to overwhitened strain and weights. It knows no waveform."""
