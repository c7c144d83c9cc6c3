"""Files of named arrays: Stan's JSON, and NumPy's NPZ."""

import collections
import functools
import io
import json
import math
import re
import zipfile
from collections.abc import Mapping

import jax
import numpy as np

from gmala_jax._cli.data.categories import Categories, categories, is_text
from gmala_jax._cli.data.entries import Contents, Value

# Stan's JSON may write an infinity as text.
_INFINITIES = {
    sign + word: float(sign + word) for sign in ("", "+", "-") for word in ("inf", "infinity")
}
_MOST_AXES = 32  # NumPy iterates over no more.


class _Overflow:
    """Stands for a number beyond float64, which is refused only if its entry is used."""


def read_json(text: str) -> Contents:
    try:
        document = json.loads(
            text, object_pairs_hook=_refuse_duplicates, parse_int=_integer, parse_float=_real
        )
    except json.JSONDecodeError as error:
        raise ValueError(
            f"it is not valid JSON at line {error.lineno}, column {error.colno}: {error.msg}."
        ) from error
    except RecursionError as error:
        raise _too_deep(_first_deep_entry(text)) from error
    if not isinstance(document, dict):
        raise ValueError('it must hold one object of named entries, as in {"N": 2, "y": [1, 2]}.')
    return Contents({name: functools.partial(_from_json, name, document) for name in document})


def read_npz(content: bytes, limit: int) -> Contents:
    try:
        members = zipfile.ZipFile(io.BytesIO(content)).infolist()
    except zipfile.BadZipFile as error:
        raise ValueError(f"it is a truncated or corrupt NPZ file ({error}).") from error
    names = [member.filename for member in members]
    if names and not any(name.endswith(".npy") for name in names):
        raise ValueError(
            f"it is a zip file but no NPZ: `{names[0]}` is no array. Save a spreadsheet as CSV."
        )
    if sum(member.file_size for member in members) > limit:
        raise ValueError(f"it unpacks to over {limit // 10**9} GB. Read it in the model file.")
    arrays = np.load(io.BytesIO(content), allow_pickle=False)
    return Contents({name: functools.partial(_from_npz, name, arrays) for name in arrays.files})


def _from_json(name: str, document: Mapping[str, object]) -> Value | Categories:
    cells = np.array(document[name], object)
    if cells.ndim > _MOST_AXES:
        raise _too_deep(name)
    if not cells.size:  # Integers can serve as an index, and as reals too.
        return cells.astype(int)
    if text := _as_categories(name, cells):
        return text
    for index, cell in np.ndenumerate(cells):
        if isinstance(cell, str) and cell.lower() in _INFINITIES:
            cells[index] = _INFINITIES[cell.lower()]
        elif isinstance(cell, list):
            raise ValueError(f"the rows of `{name}` differ in length or depth. Make them alike.")
        elif isinstance(cell, _Overflow):
            raise ValueError(f"{_place(name, index)} is too large for float64. Rescale it.")
        elif isinstance(cell, dict):
            raise ValueError(f"{_place(name, index)} is an object. Give a number or a list.")
        elif not isinstance(cell, int | float) or (isinstance(cell, float) and math.isnan(cell)):
            raise _not_a_number(name, index, json.dumps(cell, ensure_ascii=False))
    array = np.array(cells.tolist())
    return _for_jax(array.astype(float) if array.dtype == object else array)


def _from_npz(name: str, arrays: Mapping[str, np.ndarray | bytes]) -> Value | Categories:
    try:
        array = arrays[name]
    except Exception as error:  # Each of zipfile, zlib and NumPy's parser has errors of its own.
        raise ValueError(f"`{name}` is corrupt, or holds Python objects ({error}).") from error
    if not isinstance(array, np.ndarray):
        raise ValueError(f"`{name}` is no NumPy array. Write the file with numpy.savez.")
    if array.dtype.kind == "U" and (text := _as_categories(name, array)):
        return text
    if array.dtype.kind not in "biuf":
        raise ValueError(f"`{name}` has dtype {array.dtype}, and must hold numbers or names.")
    if (is_missing := np.isnan(array)).any():
        index = np.unravel_index(is_missing.argmax(), array.shape)
        raise _not_a_number(name, tuple(map(int, index)), "NaN")
    return _for_jax(array.astype(array.dtype.newbyteorder("="), copy=False))


def _as_categories(name: str, cells: np.ndarray) -> Categories | None:
    """Return a list of group names as `Categories`, as for a text column; or None if it is none."""

    def refusal(index: int, fault: str) -> ValueError:
        return ValueError(f"{_place(name, (index,))}: {texts[index][:40]!r} {fault}.")

    texts = cells.tolist()
    if cells.ndim != 1 or not all(isinstance(text, str) for text in texts):
        return None
    if any(text.lower() in _INFINITIES for text in texts) or not is_text(texts):
        return None
    return categories(texts, refusal)


def _for_jax(array: np.ndarray) -> Value:
    """Make floats of integers that would overflow in JAX. A scalar becomes a Python number.

    A model can then use that number as a size, such as a plate's.
    """
    if array.dtype.kind in "iu" and array.size:
        # A scalar will be a Python int, which JAX takes as signed.
        held = np.iinfo(jax.dtypes.canonicalize_dtype(array.dtype if array.ndim else int))
        if int(array.min()) < held.min or int(array.max()) > held.max:
            array = array.astype(float)
    return array if array.ndim else array.item()


def _real(text: str) -> float | _Overflow:
    return value if math.isfinite(value := float(text)) else _Overflow()


def _integer(text: str) -> float | _Overflow:
    return int(text) if math.isfinite(float(text)) else _Overflow()


def _first_deep_entry(text: str) -> str:
    """Name the first entry that is nested too deeply. `json` has failed, so count brackets."""
    name, depth = "", 0
    for match in re.finditer(r'"((?:[^"\\]|\\.)*+)"\s*(:)?|[][{}]', text):
        depth += (match[0] in "[{") - (match[0] in "]}")
        if depth == 1 and match[2]:
            name = match[1]
        if depth > _MOST_AXES + 1:
            break
    return name


def _too_deep(name: str) -> ValueError:
    return ValueError(
        f"{f'`{name}`' if name else 'it'} is nested too deeply. Give an array of numbers with at "
        f"most {_MOST_AXES} axes."
    )


def _not_a_number(name: str, index: tuple[int, ...], text: str) -> ValueError:
    return ValueError(
        f"{_place(name, index)} is {text[:40]}, which is missing or not a number. Fill it in or "
        "drop it."
    )


def _place(name: str, index: tuple[int, ...]) -> str:
    axes = ["row", "column", *["entry"] * len(index)]
    return f"`{name}`" + "".join(f", {axis} {i + 1}" for axis, i in zip(axes, index, strict=False))


def _refuse_duplicates(pairs: list[tuple[str, object]]) -> dict[str, object]:
    for name, count in collections.Counter(name for name, _ in pairs).items():
        if count > 1:
            raise ValueError(f"`{name}` is given {count} times. Keep one.")
    return dict(pairs)
