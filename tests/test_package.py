"""The package as a whole: its surface, its layers, its demo and its documents."""

import doctest
import graphlib
import inspect
import os
import pickle
import pydoc
import re
import shutil
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

import jkfast as jk

import reference

ROOT = Path(__file__).resolve().parents[1]
PACKAGE = Path(jk.__file__).parent
LAYERS = [
    *("_version", "_public", "_types", "_errors", "_checks", "_kernels", "cython_api"),
    *("_rows", "_solvers", "_units", "_deviations", "_models", "_interop", "_methods"),
    *("_report", "_inference", "_config", "_call", "_several", "_jackknife", "_edgeworth"),
]


def python(*arguments, **options):
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True, **options)


def test_demo():
    output = python("-m", "jkfast", check=True).stdout
    assert "1,000,000 observations" in output
    assert re.search(r"took [\d.]+ ms", output)
    assert "instruction set" in output


def test_the_instruction_set_can_be_chosen():
    def config(name):
        return python(
            "-c", "import jkfast; jkfast.show_config()", env=os.environ | {"JKFAST_SIMD": name}
        )

    assert "instruction set: baseline" in config("baseline").stdout
    assert "choose from plain, baseline" in config("mmx").stderr


def test_an_unbuilt_tree_says_how_to_build(tmp_path):
    shutil.copytree(PACKAGE, tmp_path / "jkfast", ignore=shutil.ignore_patterns("*.so", "*.pyd"))
    assert "pip install -e ." in python("-S", "-c", "import jkfast", cwd=tmp_path).stderr


def test_public_names_have_examples():
    for name in set(jk.__all__) - {"__version__"}:
        assert ">>>" in getattr(jk, name).__doc__, name


def imports():
    """For each module, those of the package that it imports as it runs, inside functions too."""
    graph = {}
    for source in PACKAGE.rglob("*"):
        if source.suffix in (".py", ".pyx", ".pxd") and not source.stem.startswith("__"):
            name = ".".join(source.relative_to(PACKAGE).with_suffix("").parts)
            text = re.sub(r"^if TYPE_CHECKING:\n(    .*\n)+", "", source.read_text(), flags=re.M)
            pattern = r"^ *from jkfast\.([\w.]+) c?import (\([^)]*\)|.*)"
            for module, names in re.findall(pattern, text, re.M):
                inside = [f"{module}.{part}" for part in re.findall(r"\w+", names)]
                is_folder = (PACKAGE / module.replace(".", "/")).is_dir()
                graph.setdefault(name, set()).update(inside if is_folder else [module])
    return graph


def test_imports_point_down_and_form_no_circle():
    graph = imports()
    assert len(graph) > 80
    for module, used in graph.items():
        allowed = LAYERS[: LAYERS.index(module.partition(".")[0]) + 1]
        assert {name.partition(".")[0] for name in used} <= set(allowed), module
    graphlib.TopologicalSorter(graph).prepare()


def test_the_methods_are_thin_and_know_no_family():
    sources = [path.read_text() for path in (PACKAGE / "_methods").glob("*.py")]
    assert sum(source.count("\n") for source in sources) <= 1300
    asks_whose = r"isinstance\((?!.*, No\))|_models\.(regression|custom|statistics)"
    assert not any(re.search(asks_whose, source) for source in sources)


def test_no_folder_is_too_full_to_read():
    written = (".py", ".pyx", ".pxd", ".pyi", ".h", ".md")
    files = [path for top in (PACKAGE, ROOT / "tests", ROOT / "docs") for path in top.rglob("*")]
    counts = Counter(path.parent for path in files if path.suffix in written)
    assert {folder.name: count for folder, count in counts.items() if count > 20} == {}


def test_no_private_path_shows():
    result = jk.jackknife(jk.Mean([1, 2, 4]))
    met = [result.confidence_interval(), result.wald_test(), jk.edgeworth(jk.Mean([1, 2, 4]))]
    for value in [*(getattr(jk, n) for n in jk.__all__ if n != "__version__"), *map(type, met)]:
        assert value.__module__ == "jkfast"
        assert "jkfast._" not in pydoc.render_doc(value, renderer=pydoc.plaintext)
        assert pickle.loads(pickle.dumps(value)) is value


DOCUMENTS = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize(
    "document", [d for d in DOCUMENTS if "```py" in d.read_text()], ids=lambda path: path.name
)
def test_examples_in_the_documents(document, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = document.read_text()
    for name in set(re.findall(r'read_csv\("(\w+\.csv)"\)', text)):
        (tmp_path / name).symlink_to(reference.path(f"published/{name}"))
    assert "```python" not in text, "write examples as pycon, so that their output is checked"
    source = "\n\n".join(re.findall(r"```pycon\n(.*?)```", text, flags=re.DOTALL))
    test = doctest.DocTestParser().get_doctest(source, {}, document.name, str(document), 0)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    failed, attempted = runner.run(test)
    assert attempted
    assert not failed


@pytest.mark.parametrize("document", DOCUMENTS, ids=lambda path: path.name)
def test_links_in_the_documents(document):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", document.read_text()):
        page = document.parent / target if target else document
        assert page.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", page.read_text(), flags=re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def plain_signature(function):
    signature = inspect.signature(function)
    bare = [
        p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"
    ]
    return str(signature.replace(parameters=bare, return_annotation=signature.empty)).replace(
        "'", '"'
    )


def test_the_reference_lists_every_public_signature():
    text = " ".join((ROOT / "docs/api.md").read_text().split())
    results = {"r": jk.JackknifeResult, "e": type(jk.edgeworth(jk.Mean([1, 2, 4])))}
    owners = {name: getattr(jk, name) for name in jk.__all__ if name != "JackknifeResult"}
    for name, owner in (owners | results).items():
        function = callable(owner) and not (
            isinstance(owner, type) and issubclass(owner, Exception)
        )
        if name in owners:
            assert f"`{name}{plain_signature(owner) if function else ''}`" in text
        for member, value in vars(owner).items() if function else ():
            if not member.startswith("_") and not isinstance(value, float):
                method = None if isinstance(value, property) else getattr(owner, member)
                assert f"`{name}.{member}{plain_signature(method) if method else ''}`" in text
                assert method is None or ">>>" in method.__doc__
