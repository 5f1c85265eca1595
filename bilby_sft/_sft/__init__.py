"""The data side: whitening, SFTs and their files. It knows no waveform."""
