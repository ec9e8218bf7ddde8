import ast
import importlib.metadata
import re
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.version import Version

ROOT = Path(__file__).parents[2]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]


def declared(*extras):
    lines = [line for extra in extras for line in PROJECT["optional-dependencies"][extra]]
    return {x.name: x for x in map(Requirement, PROJECT["dependencies"] + lines)}


def imported(paths):
    """The third-party packages that these files import, at any depth of their code."""
    names = set()
    for path in paths:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                names.update(alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and not node.level:
                names.add(node.module)
    packages = {name.split(".")[0].replace("mpl_toolkits", "matplotlib") for name in names}
    return packages - sys.stdlib_module_names


def test_the_dependencies_are_what_the_package_imports():
    files, plot = (set(ROOT.glob(f"jaxsausage/{x}/*.py")) for x in ("**", "plot"))
    readers = "\n".join(x.read_text() for x in ROOT.glob("jaxsausage/_files/*.py"))
    on_demand = set(re.findall(r'require\("(\w+)', readers))
    indirect = {"jaxlib"}  # It is named to exclude its faulty versions.
    assert imported(files - plot) | indirect == set(declared())
    assert imported(files) | indirect == set(declared("plot"))
    assert on_demand == set(declared("files")) - set(declared())


def test_the_test_extra_covers_the_tests_and_experiments():
    files = [*ROOT.glob("tests/**/*.py"), *ROOT.glob("experiments/**/*.py")]
    assert imported(files) - {"experiments", "tests"} <= set(
        declared("files", "plot", "test")
    )


def floor(requirement):
    bounds = [Version(x.version) for x in requirement.specifier if x.operator == ">="]
    return max(bounds, default=Version("0"))


def test_no_lower_bound_is_one_that_jax_rules_out():
    ours = declared()
    if Version(importlib.metadata.version("jax")) != floor(ours["jax"]):
        pytest.skip("Only the oldest jax that is allowed tells which bounds can be met.")
    for theirs in map(Requirement, importlib.metadata.requires("jax")):
        if theirs.name in ours and theirs.marker is None:
            assert floor(ours[theirs.name]) >= floor(theirs), theirs


def test_a_star_import_gives_every_public_name_but_the_plots():
    import jaxsausage

    public = {name for name in dir(jaxsausage) if not name.startswith("_")} - {"plot"}
    assert sorted(jaxsausage.__all__) == sorted(public)


def test_importing_changes_no_setting_and_loads_nothing_heavy():
    script = """
import os, sys, diffrax, jax
before = dict(jax.config.values), dict(os.environ)
import jaxsausage
assert (dict(jax.config.values), dict(os.environ)) == before
heavy = {"matplotlib", "xarray", "pandas", "optax", "gemmi", "astropy", "pint"}
print(sorted(heavy & set(sys.modules)))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[]\n"


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_a_clean_install_runs_the_readme(source, tmp_path):
    def run(*command):
        return subprocess.check_output(command, cwd=tmp_path, text=True)

    run(sys.executable, "-m", "venv", "clean")
    python, target = tmp_path / "clean" / "bin" / "python", f"git+file://{ROOT}"
    if source == "wheel":
        run(python, "-m", "pip", "wheel", "--no-deps", ROOT)
        (target,) = tmp_path.glob("*.whl")
        assert "jaxsausage/py.typed" in zipfile.ZipFile(target).namelist()
    run(python, "-m", "pip", "install", target)
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    example = re.search(r"^```python\n(.*?)^```", readme, re.M | re.S)[1]
    assert "±" in run(python, "-c", example)
