"""The accuracy rule in LISA at an SNR of 300, against a sum over every sample of phenomxpy's IMRPhenomT."""

import astropy.coordinates
import bilby
import erfa
import lal
import numpy as np
import pytest
from bilby.core.prior import Uniform
from bilby_cython.geometry import get_polarization_tensor, greenwich_mean_sidereal_time
from gwpy.timeseries import TimeSeries
from recordings import dense_whitener, opening, ramps
from scipy.special import ndtr
from workloads import Errors, Workload, trial_points, values_at

from bilby_sft import SFTInterferometer, SFTLikelihood, source
from bilby_sft._bilby.detectors import data_of
from bilby_sft._data.whitening import NoiseCurve, Whitening

phenomxpy = pytest.importorskip("phenomxpy")

DAY, YEAR = 86400.0, 365.256363 * 86400
SNR, BAND, REFERENCE_FREQUENCY = 300.0, (1e-4, 1.9e-3), 1e-3
# The data start well below the band, and are sampled well above the ringdown, at 9 mHz.
DURATION, RATE, MERGER = 3.0 * 2**21, 2.0**-5, 1.8e9
START = MERGER + 2 * DAY - DURATION
TIMES = np.arange(round(DURATION * RATE)) / RATE
FILTER = 2 * DAY
TRUTH = dict(chirp_mass=1e6 / 2**0.2, mass_ratio=1.0, chi_1=0.0, chi_2=0.0, luminosity_distance=4e4)
TRUTH.update(theta_jn=0.6, ra=1.3, dec=-0.4, psi=0.7, phase=0.3, geocent_time=MERGER)
CHANNELS = [SFTInterferometer.lisa(channel, *BAND) for channel in "AE"]
PSD = CHANNELS[0].power_spectral_density


def longitude(gps_time):
    """The constellation trails the Earth's mean longitude by 20°."""
    return np.radians(100.46457 - 20) + 2 * np.pi * (gps_time - 630763148.816) / YEAR


def channel_tensors():
    """A and E at every sample, from the orbits of Rubbo, Cornish and Poujade (2004)."""
    a, b = longitude(START + TIMES), 2 * np.pi / 3 * np.arange(3)[:, None]
    offsets = [
        np.cos(2 * a - b) - 3 * np.cos(b),
        np.sin(2 * a - b) - 3 * np.sin(b),
        -(12**0.5) * np.cos(a - b),
    ]
    arms = np.roll(offsets, -1, axis=1) - offsets
    arms /= np.linalg.norm(arms, axis=0)
    squares = np.einsum("iat,jat->aijt", arms, arms)
    x, y, z = (squares - np.roll(squares, 1, axis=0)) / 2
    return np.array([(z - x) / 3**0.5, (x - 2 * y + z) / 3])


@pytest.fixture(scope="module")
def strain_of():
    tensors, orbit = channel_tensors(), np.exp(1j * longitude(START + TIMES))
    axes = astropy.coordinates.SkyCoord(*np.eye(3), representation_type="cartesian", unit="m")
    to_ecliptic = axes.barycentricmeanecliptic.cartesian.xyz.value
    fade_in = ndtr(TIMES / DAY - 5)

    def strain(point):
        x, y, _ = to_ecliptic @ erfa.s2c(point["ra"], point["dec"]) * lal.AU_SI / lal.C_SI
        travelled = orbit - np.exp(1j * longitude(point["geocent_time"]))
        times = TIMES + (START - point["geocent_time"]) + x * travelled.real + y * travelled.imag

        eta = point["mass_ratio"] / (1 + point["mass_ratio"]) ** 2
        mass = point["chirp_mass"] / eta**0.6
        seconds, spins = mass * lal.MTSUN_SI, [[0, 0, point[name]] for name in ("chi_1", "chi_2")]
        model = phenomxpy.IMRPhenomT(
            eta=eta,
            s1=spins[0],
            s2=spins[1],
            f_min=REFERENCE_FREQUENCY * seconds,
            delta_t=1.0,
            numba_ansatze=False,
        )
        phase = model.pPhase.imr_phase(np.append(model.pWF.tref, times / seconds))
        phase = phase[1:] - phase[0] + 2 * point["phase"]
        scale = (
            np.sqrt(5 / (4 * np.pi)) * mass * lal.MRSUN_SI / (point["luminosity_distance"] * 1e6 * lal.PC_SI)
        )
        size, cosine = (
            -scale * fade_in * abs(model.pAmp.imr_amplitude(times / seconds)),
            np.cos(point["theta_jn"]),
        )
        waves = dict(plus=size * (1 + cosine**2) / 2 * np.cos(phase), cross=size * cosine * np.sin(phase))

        # bilby's tensors are in Earth-fixed axes, which are the sky's once sidereal time is added to ra.
        angles = (
            point["ra"] + greenwich_mean_sidereal_time(1e9) % (2 * np.pi),
            point["dec"],
            1e9,
            point["psi"],
        )
        return sum(
            np.einsum(
                "cijt,ij->ct", tensors, to_ecliptic @ get_polarization_tensor(*angles, mode) @ to_ecliptic.T
            )
            * wave
            for mode, wave in waves.items()
        )

    return strain


def noise():
    frequencies = np.fft.rfftfreq(len(TIMES), 1 / RATE)
    psd = PSD.power_spectral_density_interpolated(frequencies.clip(BAND[0] / 2))
    white = np.random.default_rng(0).normal(size=(2, len(TIMES)))
    return np.fft.irfft(np.fft.rfft(white) * np.sqrt(psd * RATE / 2))


def whiten_periodic(strain):
    """Return A·strain, where lnL = −|A(d − h)|²/2, for bilby's inner product."""
    frequencies = np.fft.rfftfreq(len(TIMES), 1 / RATE)
    inside = (frequencies >= BAND[0]) & (frequencies <= BAND[1])
    psd = PSD.power_spectral_density_interpolated(frequencies[inside])
    return np.fft.rfft(strain)[:, inside] / RATE * np.sqrt(4 / (DURATION * psd))


def whiten_gapped(gaps):
    """The same, for the causal filter and a mask at the data's ends, with the gaps marginalised.

    The product of the first samples comes beside it.
    """
    whitening = Whitening.lasting(FILTER, RATE, *BAND)
    taps, length = whitening.taps(NoiseCurve(PSD.frequency_array, PSD.psd_array)), whitening.duration
    soft, sharp = ramps(length, BAND[0])
    off = soft if TIMES[-1] < gaps[-1][1] + 1.1 * length else sharp
    mask = soft[1](TIMES - length - soft[0]) - off[1](TIMES - TIMES[-1] + off[0])
    groups = [np.arange(*np.ceil(np.array(gap) * RATE).astype(int)) for gap in gaps]
    start = opening(taps, RATE, 0.0, length + soft[0], sharp, soft)
    return dense_whitener(taps, mask, groups, RATE, BAND), start


@pytest.mark.parametrize(
    "days",
    [(), pytest.param((32, 18, 4), marks=pytest.mark.long), (30, 14, 1)],
    ids=["periodic", "gaps", "a late gap"],
)
def test_accuracy_rule_holds_in_lisa_against_a_sum_over_samples(strain_of, days):
    gaps = [(MERGER - START - before * DAY, MERGER - START - before * DAY + 25600) for before in days]
    whiten, start = whiten_gapped(gaps) if gaps else (whiten_periodic, lambda a, b: 0.0)
    distance = TRUTH["luminosity_distance"] * np.linalg.norm(whiten(strain_of(TRUTH))) / SNR
    truth = TRUTH | dict(luminosity_distance=distance)
    data = strain_of(truth) + noise()

    interferometers = [SFTInterferometer.lisa(channel, *BAND) for channel in "AE"]
    for n, values in enumerate(data):
        if gaps:
            series = TimeSeries(values, t0=START, sample_rate=RATE)
            options = dict(gates=START + np.array(gaps), filter_duration=FILTER)
            interferometers[n] = SFTInterferometer.from_timeseries(CHANNELS[n], series, PSD, **options)
        else:
            spectrum = np.fft.rfft(values) / RATE
            interferometers[n].set_strain_data_from_frequency_domain_strain(spectrum, RATE, DURATION, START)
    arguments = dict(minimum_frequency=BAND[0], reference_frequency=REFERENCE_FREQUENCY)
    generator = bilby.gw.WaveformGenerator(
        DURATION, RATE, START, source.phenomt_binary_black_hole, waveform_arguments=arguments
    )
    times = dict(geocent_time=Uniform(MERGER - 1000, MERGER + 1000))
    priors = Workload(chirp_mass=truth["chirp_mass"], priors=times).make_priors(truth)
    likelihood = SFTLikelihood(interferometers, generator, priors=priors)

    if gaps:
        dense, ranks = whiten, [[bridge.rank for bridge in data_of(ifo).bridges] for ifo in interferometers]

        def whiten(strain):
            return np.array(list(map(dense, strain, ranks)))

    def power(strain):
        return np.linalg.norm(whiten(strain)) ** 2 + sum(map(start, strain, strain))

    whole = power(data)
    points = trial_points(likelihood, priors, truth, near=12, far=5, steps=60)
    direct = [[(whole - power(data - strain_of(point))) / 2 for point in group] for group in points]
    errors = Errors.of(values_at(likelihood, points), direct, SNR)
    assert len(direct[0]) >= 10 and max(direct[0]) == pytest.approx(SNR**2 / 2, abs=4 * SNR)
    assert errors.hold, errors
