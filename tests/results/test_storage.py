"""Results and other archives on disk."""

import collections
import contextlib
import dataclasses
import errno
import json
import math
import zipfile

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmala_jax as gj
from gmala_jax._results.archive import Archive
from tests.long_runs import assert_same, full_disk

NOTES = Archive("note", version=1)
Pair = collections.namedtuple("Pair", "left right")


class Layer(eqx.Module):
    weight: np.ndarray
    name: str = eqx.field(static=True)


@jax.tree_util.register_pytree_node_class
class Bag:
    def __init__(self, *items):
        self.items = items

    def tree_flatten(self):
        return self.items, None

    @classmethod
    def tree_unflatten(cls, _, items):
        return cls(*items)


@pytest.fixture(scope="module")
def result():
    def logdensity(x):
        return -sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(x))

    positions = {"a/b": np.zeros((4, 2)), "c": (np.zeros(4), None, [np.ones((4, 1, 2))])}
    return gj.run(gj.MALA(logdensity, 0.3), positions, key=0, num_steps=20, keep_every=2)


def round_trip(tree, folder):
    NOTES.write(folder / "note", {"tree": tree})
    return NOTES.read(folder / "note")["tree"]


def test_a_result_loads_whole(result, tmp_path):
    result.save(tmp_path / "new folder" / "résultat.npz")
    loaded = gj.Result.load(tmp_path / "new folder" / "résultat.npz")
    assert_same(loaded, result, ignore=())
    assert str(loaded.summary()) == str(result.summary())


def test_numpy_alone_opens_a_result(result, tmp_path):
    result.save(tmp_path / "result.npz")
    with np.load(tmp_path / "result.npz", allow_pickle=False) as file:
        np.testing.assert_array_equal(file["draws.c.0"], result.draws["c"][0])
        assert json.loads(file["manifest.json"])["version"] == 6


def test_plain_values_keep_their_types(tmp_path):
    tree = {
        "array": {"dict": [], "tuple": (), "../x": np.arange(3, dtype=np.int8), "é y": np.eye(2)},
        1: [True, 2**70, -math.inf, 0.1, "\ud800", None, np.float32(0.1), np.zeros((0, 2))],
        (2, "b"): np.array(1.0),
    }
    assert repr(round_trip(tree, tmp_path)) == repr(tree)


def test_custom_nodes_become_tuples_that_keep_their_names_and_leaves(tmp_path):
    tree = [Pair(1, 2), Pair(3, 4), Layer(np.ones(2), "first"), Bag(5, 6)]
    first, second, layer, bag = round_trip(tree, tmp_path)
    assert jax.tree.map(np.add, first, second).right == 6
    assert layer.weight.tolist() == [1, 1]
    assert bag == (5, 6)


@pytest.mark.parametrize("value", [print, np.array([None])])
def test_what_would_need_pickle_is_refused_and_leaves_no_file(value, tmp_path):
    with pytest.raises((TypeError, ValueError), match=r"cannot store|allow_pickle"):
        round_trip(value, tmp_path)
    assert not list(tmp_path.iterdir())


def test_every_truncation_is_refused(tmp_path):
    path = tmp_path / "note"
    round_trip(np.arange(3.0), tmp_path)
    whole = path.read_bytes()
    for length in range(len(whole)):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="truncated"):
            NOTES.read(path)


def test_no_flipped_bit_changes_what_is_read(tmp_path):
    path = tmp_path / "note"
    round_trip([np.arange(3.0), 7], tmp_path)
    whole, outcomes = path.read_bytes(), set()
    for place in range(len(whole)):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :])
        with contextlib.suppress(ValueError):
            outcomes.add(repr(NOTES.read(path)))
    assert outcomes == {repr({"tree": [np.arange(3.0), 7]})}


def test_a_newer_or_foreign_file_is_refused_as_such(tmp_path):
    path = tmp_path / "file"
    dataclasses.replace(NOTES, version=2).write(path, {})
    with pytest.raises(ValueError, match=r"newer format \(version 2\)"):
        NOTES.read(path)
    with pytest.raises(ValueError, match="not a result"):
        gj.Result.load(path)
    zipfile.ZipFile(path, "w").close()
    with pytest.raises(ValueError, match="not a result"):
        gj.Result.load(path)


def test_a_full_disk_leaves_the_old_file_and_nothing_else(tmp_path):
    round_trip("old", tmp_path)
    with full_disk(), pytest.raises(OSError) as failure:
        round_trip(np.zeros(10_000), tmp_path)
    assert failure.value.errno == errno.EFBIG
    assert [path.name for path in tmp_path.iterdir()] == ["note"]
    assert NOTES.read(tmp_path / "note") == {"tree": "old"}


def test_a_link_is_followed_and_a_folder_is_refused(tmp_path):
    (tmp_path / "note").symlink_to(tmp_path / "real")
    round_trip(1, tmp_path)
    assert NOTES.read(tmp_path / "real") == {"tree": 1}
    with pytest.raises(ValueError, match="folder"):
        NOTES.write(tmp_path, {})
