"""A study runs only Python files as Python."""

import pytest

import jaxepi as je
from jaxepi._studies.models import find_function, find_model

SOURCE = "import pathlib\npathlib.Path(__file__).with_name('ran').touch()\nfrom jaxepi.models import sir\n"


@pytest.mark.parametrize("find", [find_model, find_function])
@pytest.mark.parametrize("name", ["m.txt", "m", "m.py.csv"])
def test_another_file_is_not_run(tmp_path, find, name):
    (tmp_path / name).write_text(SOURCE)
    with pytest.raises(je.InputError, match=r"Only a \.py file"):
        find(f"{name}:sir", tmp_path)
    assert not (tmp_path / "ran").exists()


def test_a_python_file_is(tmp_path):
    (tmp_path / "m.py").write_text(SOURCE)
    assert find_model("m.py:sir", tmp_path) is je.models.sir
