"""A cheaper run of the sampler, for problems with one or two intrinsic parameters."""

import contextlib
from unittest import mock

from bilby_sft._posterior import intrinsic, search


@contextlib.contextmanager
def short_rounds():
    """Search and adapt with a quarter of the waveforms. The last draw and its checks stay as they are."""
    with (
        mock.patch.multiple(intrinsic, ROUND=250, _SETTLED=250),
        mock.patch.object(search, "_BANKS", (250, *search._BANKS[1:])),
    ):
        yield
