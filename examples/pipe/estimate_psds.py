"""Write H1_psd.txt and L1_psd.txt for gw151226_catalogue.ini, from the open data in this folder.

The catalogues take their PSDs from BayesWave. This is Welch's median over 4 s segments, of which 32 s hold
fifteen. bilby_pipe's own estimate would have only five, of 8 s, and its scatter would blur the posterior.
"""

import numpy as np
from gwpy.timeseries import TimeSeries

for name in "H1", "L1":
    strain = TimeSeries.read(f"{name[0]}-{name}_LOSC_4_V2-1135136334-32.hdf5", format="hdf5.gwosc")
    psd = strain.psd(4, 2, window=("tukey", 0.2), method="median")
    np.savetxt(f"{name}_psd.txt", np.transpose([psd.frequencies.value, psd.value]))
