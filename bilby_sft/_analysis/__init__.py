"""Between bilby's objects and the numerics: from a generator, priors and detectors to compiled calls."""
