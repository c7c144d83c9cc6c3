"""Labels as JSON that names their kind, so that a saved result gives back equal ones.

A number, text or None is itself. Any other label is `{KIND: VALUE}`.
"""

import contextlib
import datetime
import math
from typing import Any

import numpy as np

from gmala_jax._system.installation import import_extra


def encode(label: Any) -> Any:
    pandas = import_extra("pandas", extra="pymc")
    match label:
        case np.datetime64():
            return {"datetime64": str(label)}
        case np.timedelta64():
            return {"timedelta64": [int(label.astype(np.int64)), label.dtype.name]}
        case np.generic():
            return encode(label.item())
        case float() if not math.isfinite(label):
            return {"float": str(label)}
        case int() | float() | str() | None:
            return label
        case tuple():
            return {"tuple": list(map(encode, label))}
        case datetime.datetime():
            return {"timestamp": [label.isoformat(), label.tzinfo and str(label.tzinfo)]}
        case datetime.date():
            return {"date": label.isoformat()}
        case datetime.time():
            return {"time": label.isoformat()}
        case datetime.timedelta():
            return {"timedelta": str(pandas.Timedelta(label))}
        case pandas.Period():
            return {"period": [label.ordinal, label.freqstr]}
        case pandas.Interval():
            return {"interval": [encode(label.left), encode(label.right), label.closed]}
    return {"other": str(label)}


def decode(node: Any) -> Any:
    """Invert `encode`. Raise a LookupError for a label of which only the text was kept."""
    pandas = import_extra("pandas", extra="arviz")
    match node:
        case {"datetime64": text}:
            return np.datetime64(text)
        case {"timedelta64": [count, dtype]}:
            return np.int64(count).astype(dtype)
        case {"float": text}:
            return float(text)
        case {"tuple": parts}:
            return tuple(map(decode, parts))
        case {"timestamp": [text, zone]}:
            moment = pandas.Timestamp(text)
            # The offset in the text fixes the moment, so a zone that is not known does no harm.
            with contextlib.suppress(LookupError, ValueError):
                moment = moment.tz_convert(zone) if zone else moment
            return moment
        case {"date": text}:
            return datetime.date.fromisoformat(text)
        case {"time": text}:
            return datetime.time.fromisoformat(text)
        case {"timedelta": text}:
            return pandas.Timedelta(text)
        case {"period": [ordinal, frequency]}:
            return pandas.Period(ordinal=ordinal, freq=frequency)
        case {"interval": [left, right, closed]}:
            return pandas.Interval(decode(left), decode(right), closed)
        case dict():
            raise LookupError(node)
    return node
