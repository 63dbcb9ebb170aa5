import subprocess
import sys
from pathlib import Path

import grimp
import networkx as nx
import pytest

import pipewarden as pw

PLUGINS = sorted(path.name for path in Path(__file__).parents[1].glob("*/*/src/pipewarden_*"))


def test_imports_run_one_way(root):
    command = [Path(sys.executable).with_name("lint-imports"), "--no-cache"]
    done = subprocess.run(command, cwd=root, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.fixture(scope="module")
def graph():
    """Every import, those inside functions and those for type checking included."""
    return grimp.build_graph("pipewarden", *PLUGINS, cache_dir=None)


@pytest.mark.parametrize("package", ["pipewarden", *PLUGINS])
def test_no_modules_import_one_another_in_a_circle(graph, package):
    modules = {package, *graph.find_descendants(package)}
    imports = nx.DiGraph({m: graph.find_modules_directly_imported_by(m) & modules for m in modules})
    assert [
        sorted(part) for part in nx.strongly_connected_components(imports) if len(part) > 1
    ] == []


def test_the_kernel_imports_only_attrs_pluggy_and_numpy():
    graph = grimp.build_graph(
        "pipewarden",
        include_external_packages=True,
        exclude_type_checking_imports=True,
        cache_dir=None,
    )
    imported = {
        name.partition(".")[0]
        for module in graph.find_descendants("pipewarden._kernel")
        for name in graph.find_modules_directly_imported_by(module)
    }
    assert imported - sys.stdlib_module_names == {"attrs", "numpy", "pipewarden", "pluggy"}


def test_plugins_import_only_public_names(graph):
    private = {
        (module, imported)
        for module in graph.modules
        for imported in graph.find_modules_directly_imported_by(module)
        if module.startswith("pipewarden_") and imported.startswith("pipewarden._")
    }
    assert len(PLUGINS) > 10
    assert not private


def test_every_public_name_is_there_and_documented():
    assert [name for name in pw.__all__ if not getattr(pw, name).__doc__] == []


def test_nothing_imports_a_module_that_windows_lacks():
    graph = grimp.build_graph(
        "pipewarden", *PLUGINS, include_external_packages=True, cache_dir=None
    )
    assert graph.modules & {"fcntl", "grp", "posix", "pty", "pwd", "resource", "termios"} == set()
