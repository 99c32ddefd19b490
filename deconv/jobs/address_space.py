"""Failures that come from `ulimit -v` or `-d`, and do not say so."""

import re
import resource

from deconv.errors import DeconvError

_SYMPTOMS = re.compile(
    r"(?i)failed to map|cannot map|cannot allocate|bad_alloc|out of memory|can't start new thread"
    r"|could not find/load shared object|resource temporarily unavailable"
)


def limit_in_words() -> str:
    """Empty if this process has no such limit."""
    limits = {
        flag: resource.getrlimit(kind)[0]
        for flag, kind in (("v", resource.RLIMIT_AS), ("d", resource.RLIMIT_DATA))
    }
    flag, size = min(limits.items(), key=lambda entry: entry[1] if entry[1] > 0 else float("inf"))
    return f"`ulimit -{flag}` allows only {size // 10**6} MB of memory; raise it" if size > 0 else ""


def with_its_cause(error: Exception) -> Exception:
    """A library that cannot be mapped is reported as missing, and so on. Other errors are left alone."""
    link: BaseException | None = error
    while link and not isinstance(error, DeconvError) and (limit := limit_in_words()):
        if isinstance(link, MemoryError) or _SYMPTOMS.search(str(link)):
            return DeconvError(f"out of memory: {limit}, or lower --max-memory or --threads")
        link = link.__cause__ or link.__context__
    return error
