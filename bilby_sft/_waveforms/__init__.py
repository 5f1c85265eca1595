"""Waveforms and their tracks in time and frequency. They know no data."""
