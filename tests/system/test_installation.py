"""A missing extra gives the command that installs it."""

import json
import sys

import pytest

import gmala_jax as gj
from gmala_jax._system.installation import install_command


@pytest.mark.parametrize(
    ("extra", "adapter"), [("numpyro", gj.from_numpyro), ("pymc", gj.from_pymc)]
)
def test_an_adapter_names_its_missing_extra(monkeypatch, extra, adapter):
    monkeypatch.setitem(sys.modules, extra, None)
    with pytest.raises(ImportError, match=rf"pip install .*\[{extra}\]"):
        adapter(None)


@pytest.mark.parametrize(
    ("origin", "command"),
    [
        ({"url": "file:///my%20code", "dir_info": {"editable": True}}, '-e "/my code[arviz]"'),
        ({"url": "file:///code", "dir_info": {}}, '"gmala-jax[arviz] @ file:///code"'),
        (
            {"url": "file:///code", "vcs_info": {"vcs": "git", "commit_id": "abc"}},
            '"gmala-jax[arviz] @ git+file:///code@abc"',
        ),
        (None, '".[arviz]" (in a checkout of gmala-jax)'),
    ],
)
def test_the_command_installs_from_where_the_package_came(monkeypatch, tmp_path, origin, command):
    record = tmp_path / "gmala_jax-0.1.0.dist-info"
    record.mkdir()
    (record / "METADATA").write_text("Name: gmala-jax\nVersion: 0.1.0\n")
    if origin:
        (record / "direct_url.json").write_text(json.dumps(origin))
    monkeypatch.syspath_prepend(tmp_path)
    assert install_command("arviz") == f"pip install {command}"
