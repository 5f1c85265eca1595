"""The progress bar of all slow steps."""

import functools

from tqdm.auto import tqdm

# It appears after this many seconds, so that quick steps stay quiet.
progress_bar = functools.partial(tqdm, delay=2.0)
