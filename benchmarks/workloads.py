"""The fixed workloads and the accuracy rule, shared by the benchmarks and the tests."""

import copy
import os
from dataclasses import dataclass, field, replace
from pathlib import Path

import bilby
import numpy as np
from bilby.core.prior import Cosine, PowerLaw, Sine, Uniform
from gwpy.timeseries import TimeSeries

import bilby_sft

MERGER = 1187008882.4
GW151226 = 1135136350.65
GWOSC = Path(os.environ.get("GWOSC_FOLDER", Path(__file__).resolve().parents[2] / "shared" / "gwosc"))


@dataclass(frozen=True)
class Workload:
    """Data, a source and priors. Simulated data has Gaussian noise, and the merger 2 s before its end."""

    detectors: tuple = ("H1", "L1", "V1")
    band: tuple = (20.0, 1000.0)
    duration: float = 256.0
    sampling_frequency: float = 2048.0
    snr: float = 30.0
    chirp_mass: float = 1.2
    approximant: str = "IMRPhenomT"
    source: dict = field(default_factory=dict)  # replaces parts of the injection
    priors: dict = field(default_factory=dict)  # replaces parts of the priors; None removes one
    arguments: dict = field(default_factory=dict)  # further waveform arguments
    real: bool = False

    def but(self, **changes):
        return replace(self, **changes)

    def generator(self, model=None):
        tidal = "lambda_1" in self.source
        if model is None and self.approximant in ("IMRPhenomT", "IMRPhenomTHM"):
            model = bilby_sft.source.phenomt_binary_black_hole
        elif model is None:
            model = (
                bilby.gw.source.lal_binary_neutron_star if tidal else bilby.gw.source.lal_binary_black_hole
            )
        conversion = bilby.gw.conversion
        return bilby.gw.WaveformGenerator(
            duration=self.duration,
            sampling_frequency=self.sampling_frequency,
            frequency_domain_source_model=model,
            parameter_conversion=conversion.convert_to_lal_binary_neutron_star_parameters
            if tidal
            else conversion.convert_to_lal_binary_black_hole_parameters,
            waveform_arguments={
                "waveform_approximant": self.approximant,
                "minimum_frequency": self.band[0],
                "reference_frequency": 20.0,
                **self.arguments,
            },
        )

    def make_priors(self, injection):
        distance, time = injection["luminosity_distance"], injection["geocent_time"]
        turn = dict(minimum=0, maximum=2 * np.pi, boundary="periodic")
        priors = {
            "chirp_mass": Uniform(0.96 * self.chirp_mass, 1.04 * self.chirp_mass),
            "mass_ratio": Uniform(0.25, 1),
            "chi_1": Uniform(-0.05, 0.05),
            "chi_2": Uniform(-0.05, 0.05),
            "luminosity_distance": PowerLaw(2, distance / 4, distance * 3),
            "theta_jn": Sine(),
            "ra": Uniform(**turn),
            "dec": Cosine(),
            "psi": Uniform(0, np.pi, boundary="periodic"),
            "phase": Uniform(**turn),
            "geocent_time": Uniform(time - 0.1, time + 0.1),
            **copy.deepcopy(self.priors),
        }
        return bilby.core.prior.PriorDict({key: prior for key, prior in priors.items() if prior is not None})

    def make(self, seed=1, wrap=None):
        """Return the interferometers, the priors and the injection. ``wrap`` converts each detector first."""
        injection = dict(chirp_mass=self.chirp_mass, mass_ratio=0.85, chi_1=0.02, chi_2=-0.01, theta_jn=0.7)
        injection.update(luminosity_distance=100.0, ra=3.4, dec=-0.4, psi=0.9, phase=1.3, geocent_time=MERGER)
        injection = {key: value for key, value in {**injection, **self.source}.items() if value is not None}
        interferometers = bilby.gw.detector.InterferometerList(self.detectors)
        for interferometer in interferometers:
            interferometer.minimum_frequency, interferometer.maximum_frequency = self.band
        if self.real:
            for interferometer in interferometers:
                _read_open_data(interferometer, self.duration)
            return interferometers, self.make_priors(injection), injection

        bilby.core.utils.random.seed(seed)
        interferometers.set_strain_data_from_power_spectral_densities(
            self.sampling_frequency, self.duration, MERGER + 2 - self.duration
        )
        if wrap is not None:
            interferometers = bilby.gw.detector.InterferometerList([wrap(ifo) for ifo in interferometers])
        polarisations = self.generator().frequency_domain_strain(injection)
        signals = [ifo.get_detector_response(polarisations, injection) for ifo in interferometers]
        snr = np.sqrt(
            sum(ifo.optimal_snr_squared(h).real for ifo, h in zip(interferometers, signals, strict=True))
        )
        for interferometer, signal in zip(interferometers, signals, strict=True):
            interferometer.strain_data.frequency_domain_strain += signal * (self.snr / snr)
        injection["luminosity_distance"] *= float(snr / self.snr)
        return interferometers, self.make_priors(injection), injection


def _read_open_data(interferometer, duration):
    (path,) = GWOSC.glob(f"*{interferometer.name}_LOSC*.hdf5")
    strain = TimeSeries.read(path, format="hdf5.gwosc")
    psd = strain.psd(4, 2, window=("tukey", 0.2), method="median")
    interferometer.power_spectral_density = bilby.gw.detector.PowerSpectralDensity(
        psd.frequencies.value, psd.value
    )
    interferometer.strain_data.roll_off = 0.4
    end = round(GW151226) + 2
    interferometer.strain_data.set_from_gwpy_timeseries(strain.crop(end - duration, end))


WORKLOADS = {
    "gw151226": Workload(
        ("H1", "L1"),
        duration=8.0,
        sampling_frequency=4096.0,
        snr=12.4,
        chirp_mass=9.7,
        source=dict(geocent_time=GW151226, luminosity_distance=450.0),
        real=True,
    ),
    "lvk": Workload(),
    "et": Workload(("ET",), (5.0, 1000.0), 8192.0, snr=150.0),
    "heavy": Workload(duration=4.0, chirp_mass=26.1, source=dict(mass_ratio=0.98)),
}


ANALYSES = "bns", "et-bns", "aligned", "precessing", "higher-modes", "tilted-bns"
ENVELOPE = Path(__file__).resolve().parents[1] / "examples" / "pipe" / "illustrative_envelope_{}.txt"


def tilted_spins(largest):
    """Return isotropic priors on both spins, which take the place of aligned ones."""
    priors = dict.fromkeys(["chi_1", "chi_2"])
    for n in 1, 2:
        priors.update({f"a_{n}": Uniform(0, largest), f"tilt_{n}": Sine()})
    return {**priors, **{key: Uniform(0, 2 * np.pi, boundary="periodic") for key in ("phi_12", "phi_jl")}}


def workload_of(name):
    """Return the workload behind one of `ANALYSES`."""
    spin = Uniform(-0.99, 0.99)
    holes = dict(chirp_mass=Uniform(8, 12), mass_ratio=Uniform(0.125, 1), chi_1=spin, chi_2=copy.copy(spin))
    holes["luminosity_distance"] = PowerLaw(2, 10, 2000)
    if name == "aligned":
        return WORKLOADS["gw151226"].but(approximant="IMRPhenomXAS", priors=holes)
    if name == "precessing":
        return WORKLOADS["gw151226"].but(approximant="IMRPhenomXPHM", priors={**holes, **tilted_spins(0.99)})
    if name == "higher-modes":
        source = dict(mass_ratio=0.15, theta_jn=1.1, chi_1=0.4, chi_2=-0.2)
        holes["geocent_time"] = Uniform(MERGER - 0.07, MERGER + 0.13)
        return Workload(
            duration=16.0, snr=60.0, chirp_mass=10.6, approximant="IMRPhenomXHM", source=source, priors=holes
        )
    stars = WORKLOADS["et" if name == "et-bns" else "lvk"].but(
        approximant="IMRPhenomD_NRTidalv2",
        source=dict(lambda_1=300.0, lambda_2=650.0),
        priors=dict(chirp_mass=Uniform(1.196, 1.208), lambda_1=Uniform(0, 5000), lambda_2=Uniform(0, 5000)),
    )
    if name != "tilted-bns":
        return stars
    spins = dict(chi_1=None, chi_2=None, a_1=0.04, a_2=0.02, tilt_1=1.05, tilt_2=2.1, phi_12=1.0, phi_jl=4.0)
    return stars.but(
        approximant="IMRPhenomPv2_NRTidal",
        source={**stars.source, **spins},
        priors={**stars.priors, **tilted_spins(0.05)},
    )


def analysis_of(name, seed=1, calibrated=True):
    """Return the data, the generator, the priors and the injection of such an analysis."""
    workload, wrap = workload_of(name), bilby_sft.SFTInterferometer if name == "et-bns" else None
    interferometers, priors, injection = workload.make(seed, wrap)
    if name.endswith("bns"):
        priors.update(placed_around(injection))
    if name == "precessing" and calibrated:
        priors.update(add_splines(interferometers))
    return interferometers, workload.generator(), priors, injection


def add_splines(interferometers, nodes=10):
    """Give each detector a calibration spline, and return the priors from the examples' envelopes."""
    priors = {}
    for ifo in interferometers:
        band = ifo.minimum_frequency, ifo.maximum_frequency
        ifo.calibration_model = bilby.gw.calibration.CubicSpline(f"recalib_{ifo.name}_", *band, nodes)
        path = str(ENVELOPE).format("L1" if ifo.name == "L1" else "H1")
        priors.update(
            bilby.gw.prior.CalibrationPriorDict.from_envelope_file(
                path, *band, nodes, ifo.name, correction_type="template"
            )
        )
    return priors


def placed_around(injection):
    """Return a neutron-star analysis's priors on distance and time."""
    distance = injection["luminosity_distance"]
    return dict(
        luminosity_distance=PowerLaw(2, distance / 100, 4 * distance, "luminosity_distance"),
        geocent_time=Uniform(MERGER - 0.07, MERGER + 0.13),
    )


def near_peak(likelihood, priors, start, count, seed=0, steps=120):
    """Return points within 25 of the highest lnL, from a short and warm ensemble of chains."""
    rng = np.random.default_rng(seed)
    keys = [key for key in priors if not priors[key].is_fixed]
    fixed = {key: priors[key].peak for key in priors if priors[key].is_fixed}
    low, high = (np.array([getattr(priors[key], end) for key in keys]) for end in ("minimum", "maximum"))

    def point(row):
        return {**fixed, **dict(zip(keys, row.tolist(), strict=True))}

    def value(row):
        return likelihood.log_likelihood_ratio(point(row)) if ((row > low) & (row < high)).all() else -np.inf

    centre = np.array([start.get(key, middle) for key, middle in zip(keys, (low + high) / 2, strict=True)])
    centre = np.clip(centre, low + 1e-5 * (high - low), high - 1e-5 * (high - low))
    # Start each parameter on the scale at which it alone changes lnL by about one.
    scales, top = 0.1 * (high - low), value(centre)
    for n, axis in enumerate(np.eye(len(keys))):
        while top - min(value(centre + scales[n] * axis), value(centre - scales[n] * axis)) > 1:
            scales[n] /= 3
    rows = centre + scales * rng.uniform(-1, 1, (max(count, 3 * len(keys)), len(keys)))
    values = np.array([value(row) for row in rows])
    for _ in range(steps):
        for n in range(len(rows)):
            a, b = rng.choice(len(rows), 2, replace=False)
            trial = rows[n] + (rows[a] - rows[b]) * rng.choice([0.1, 0.5, 1.0])
            new = value(trial)
            if np.log(rng.uniform()) < (new - values[n]) / 2.5:
                rows[n], values[n] = trial, new
    return [point(row) for row in rows[values > values.max() - 25][:count]]


@dataclass(frozen=True)
class Errors:
    """Differences in lnL from a reference, and the accuracy rule's bounds on them."""

    mean: float
    spread: float
    far: float  # the largest |Δ| elsewhere in the prior, as a share of its bound
    bound: float  # on the mean

    @classmethod
    def of(cls, ours, reference, snr):
        """Compare two pairs of arrays: lnL near the peak, and lnL elsewhere."""
        near, far = (np.subtract(a, b) for a, b in zip(ours, reference, strict=True))
        bound = 0.1 + 2e-5 * snr**2
        drop = np.maximum(np.max(reference[0]) - np.array(reference[1]), 0)
        return cls(near.mean(), near.std(), np.max(np.abs(far) / (bound + 0.002 * drop), initial=0), bound)

    @property
    def hold(self):
        return abs(self.mean) <= self.bound and self.spread <= 0.05 and self.far <= 1

    def __str__(self):
        return (
            f"mean {self.mean:+.4f} (≤ {self.bound:.2f}), spread {self.spread:.4f}, far {self.far:.3f} (≤ 1)"
        )


def trial_points(likelihood, priors, start, near=24, far=12, steps=120):
    """Return points near the peak and points drawn from the prior."""
    bilby.core.utils.random.seed(2)
    return near_peak(likelihood, priors, start, near, steps=steps), [priors.sample() for _ in range(far)]


def values_at(likelihood, points):
    return [[likelihood.log_likelihood_ratio(dict(point)) for point in group] for group in points]


def errors(likelihood, reference, priors, start, snr, **counts):
    """Apply the accuracy rule."""
    points = trial_points(likelihood, priors, start, **counts)
    return Errors.of(values_at(likelihood, points), values_at(reference, points), snr)
