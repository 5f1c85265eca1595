"""The likelihood of detectors on the turning Earth, summed over every sample with bilby's own patterns.

It shares no code with bilby_sft, and does not use stationary phase.
"""

import math

import numpy as np
from scipy import fft
from scipy.interpolate import CubicSpline

# Terms of the Taylor series in the delay's change. It turns the phase by 0.4 rad at the most on `et`.
TERMS = 5


class TurningLikelihood:
    """``generator`` should start a little below the band, and its signals must fit in the data."""

    def __init__(self, interferometers, generator):
        self.interferometers, self.generator = interferometers, generator

    def signals(self, parameters):
        """Yield each detector's signal on the frequency grid."""
        frequencies, duration = self.generator.frequency_array[:-1], self.generator.duration
        polarisations = self.generator.frequency_domain_strain(parameters)
        merger = parameters["geocent_time"]
        # The analytic signals, with the merger one second before the end.
        times = np.arange(len(frequencies)) * (duration / len(frequencies)) - duration + 1
        shift = np.exp(2j * np.pi * frequencies)
        series = {
            name: [
                fft.ifft(values[:-1] * shift * (-2j * np.pi * frequencies) ** n / math.factorial(n))
                for n in range(TERMS)
            ]
            for name, values in polarisations.items()
        }
        knots = np.linspace(times[0], times[-1], 64)
        sky = parameters["ra"], parameters["dec"]
        for ifo in self.interferometers:
            at_merger = ifo.time_delay_from_geocenter(*sky, merger)
            delay = CubicSpline(
                knots, [ifo.time_delay_from_geocenter(*sky, merger + t) - at_merger for t in knots]
            )(times)
            total = 0
            for name, terms in series.items():
                pattern = [ifo.antenna_response(*sky, merger + t, parameters["psi"], name) for t in knots]
                delayed = terms[-1]
                for term in terms[-2::-1]:
                    delayed = delayed * delay + term
                total = total + CubicSpline(knots, pattern)(times) * delayed
            arrival = merger - ifo.start_time + at_merger + 1
            yield np.append(fft.fft(total) * np.exp(-2j * np.pi * frequencies * arrival), 0)

    def log_likelihood_ratio(self, parameters):
        pairs = zip(self.interferometers, self.signals(parameters), strict=True)
        return float(sum((ifo.inner_product(h) - ifo.optimal_snr_squared(h) / 2).real for ifo, h in pairs))
