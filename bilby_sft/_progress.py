"""The progress bar of all slow steps."""

import sys
from typing import Any

from tqdm.auto import tqdm

_DELAY = 2.0  # s before it appears, so that quick steps stay quiet
_LOG_INTERVAL = 60.0  # s between its lines in a log file, where each is kept


def progress_bar(*arguments: Any, **settings: Any) -> Any:
    if not ("ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()):
        settings.update(mininterval=_LOG_INTERVAL, maxinterval=10 * _LOG_INTERVAL, miniters=0)
    return tqdm(*arguments, delay=_DELAY, **settings)
