"""The project as a whole: its layers, its examples, its documents and its wheel."""

import re
import runpy
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tarfile
import tomllib
import warnings

import pytest
from helpers import ROOT, TASK_IDS, printed_scores, python

import aloha_env
from aloha_agents.cli.arguments import read_arguments
from aloha_agents.recipes.recipe import training_options
from aloha_baselines import baseline_names
from aloha_env.tasks import ALL_TASKS, MAIN_TASK

DOCUMENTS = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
TASK_SECTIONS = [
    "Example",
    "Action",
    "Observation",
    "Reward and score",
    "Episode",
    "Options",
    "Baselines",
    "Results",
    "Limits",
]


def code_blocks(document, language):
    return re.findall(rf"^```{language}\n(.*?)^```", document.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.slow
def test_an_environment_needs_neither_torch_nor_matplotlib():
    code = "import sys, gymnasium; gymnasium.make('aloha_env:SlottedAloha-v0').reset(); print(*sys.modules)"
    assert not {"torch", "matplotlib", "pettingzoo"} & set(python("-c", code).split())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("script", "line", "least", "most"),
    [
        ("plain_sb3", "sum rate / C", 0.9, 1.02),
        ("custom_controller", "idle steering", 0.65, 0.8),
        ("custom_task", "mean reward", 0.5, 2),
        ("per_node", "sum rate / C", 2, 2.75),
    ],
)
def test_examples(script, line, least, most):
    assert least < printed_scores(script)[line] < most


def in_project(path):
    return str(path.relative_to(ROOT))


@pytest.mark.slow
@pytest.mark.parametrize("document", [page for page in DOCUMENTS if code_blocks(page, "python")], ids=in_project)
def test_documents_hold_working_code(document, tmp_path, registries):
    blocks = code_blocks(document, "python")
    if document.parent.name == "tasks":  # These only play an environment, and a process for each would cost seconds.
        with warnings.catch_warnings(action="error", category=UserWarning):
            exec("\n".join(blocks), {})
    else:
        # Libraries' deprecations among themselves are not ours.
        python("-W", "error::UserWarning", "-W", "ignore::DeprecationWarning", "-c", "\n".join(blocks), cwd=tmp_path)


@pytest.mark.parametrize("document", DOCUMENTS, ids=in_project)
def test_documents_hold_working_commands_and_links(document, monkeypatch, registries):
    monkeypatch.chdir(ROOT)
    monkeypatch.syspath_prepend(ROOT / "examples")  # The command imports a task's module to learn its flags.
    for line in "".join(code_blocks(document, "sh")).splitlines():
        if line.startswith("aloha-env "):
            words = shlex.split(line, comments=True)
            assert read_arguments(words[1:])[0] == words[1]
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", document.read_text()):
        target = document.parent / (file or document.name)
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings], file


@pytest.mark.parametrize("task_id", TASK_IDS)
def test_a_tasks_page_has_its_picture_spaces_baselines_and_options(task_id):
    task, docs = ALL_TASKS[task_id], ROOT / "docs" / "tasks"
    page = (docs / re.search(rf"\[`{task_id}`\]\((.*?)\)", (docs / "index.md").read_text())[1]).read_text()
    assert page.startswith(f"# {task_id}\n")
    assert "](../pictures/" in page
    assert re.findall(r"^## (.*)", page, re.MULTILINE) in (TASK_SECTIONS, [*TASK_SECTIONS, "Sources"])
    for section, space in (("Action", task.view.action_space), ("Observation", task.view.observation_space)):
        assert f"## {section}\n\n`{type(space).__name__}({(space.shape or [space.n])[0]})`" in page
    scored = re.findall(r"^\| ([\w-]+) \|", page, re.MULTILINE) + re.findall(r"`([\w-]+)` -?\d+\.\d{3}", page)
    assert [name for name in ("shipped", *baseline_names(task_id)) if name not in scored] == []
    assert task_id == MAIN_TASK or f"<!-- options of {task_id} " in page


def test_the_tables_of_options_follow_their_declarations():
    """If this fails, run `make generated`."""
    pages = runpy.run_path(ROOT / "scripts" / "write_option_tables.py")["contents"]()
    assert [page.name for page, text in pages.items() if page.read_text() != text] == []


def test_the_manual_covers_every_training_option_and_theory_function():
    pages = {path.name: path.read_text() for path in DOCUMENTS}
    assert [name for name in training_options() if f"`{name}`" not in pages["options.md"]] == []
    theory = (ROOT / "docs" / "background" / "theory.md").read_text(encoding="utf-8")  # The API has a theory.md too.
    assert [name for name in aloha_env.theory.__all__ if name.islower() and f"`{name}`" not in theory] == []
    tests = "".join(file.read_text() for file in (ROOT / "tests").rglob("test_*.py"))
    named = re.findall(r"`(test_\w+)`", (ROOT / "tests" / "env" / "theory" / "README.md").read_text(encoding="utf-8"))
    assert [name for name in named if f"def {name}(" not in tests] == []


def test_one_version_everywhere():
    assert tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"] == aloha_env.__version__
    assert f"\nversion: {aloha_env.__version__}\n" in (ROOT / "CITATION.cff").read_text()


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """A folder with the source distribution, the wheel that was built from it, and the log of both."""
    folder = tmp_path_factory.mktemp("built")
    not_source = [".git", ".venv*", ".*_cache", "__pycache__", "*.egg-info", "_build", "build", "runs", "results"]
    shutil.copytree(ROOT, folder / "source", ignore=shutil.ignore_patterns(*not_source, "repository"))
    with (folder / "log").open("wb") as log:
        words = [sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, folder / "source"]
        status = subprocess.run(words, stdout=log, stderr=log).returncode
    assert status == 0, (folder / "log").read_text(encoding="utf-8")
    shutil.rmtree(folder / "source")
    return folder


@pytest.mark.slow
def test_the_build_gives_no_warning(built):
    # Setuptools also remarks on it when the caller has set PYTHONDONTWRITEBYTECODE.
    lines = [line for line in (built / "log").read_text(encoding="utf-8").splitlines() if "byte-compiling" not in line]
    assert [line for line in lines if re.search(r"^warning|Warning:", line, re.IGNORECASE)] == []


@pytest.mark.slow
def test_the_source_distribution_holds_all_that_the_documents_link_to_and_all_tests(built):
    with tarfile.open(*built.glob("*.tar.gz")) as archive:
        held = {ROOT / name.partition("/")[2] for name in archive.getnames()}
    wanted = {ROOT / name for name in ("Makefile", "constraints.txt", "train.py", "docs/conf.py")}
    wanted |= {file for file in (ROOT / "tests").rglob("*.*") if "__pycache__" not in file.parts}
    for document in DOCUMENTS:
        links = re.findall(r"\]\((?!http)([^)#]+)", document.read_text(encoding="utf-8"))
        wanted |= {document, *((document.parent / link).resolve() for link in links)}
    assert wanted - held == set()


@pytest.mark.slow
def test_the_wheel_works_from_an_empty_folder(built, tmp_path):
    venv, empty = tmp_path / "venv", tmp_path / "empty"
    programs = venv / ("Scripts" if sys.platform == "win32" else "bin")
    # The new environment borrows this one's libraries, but not its editable install of the project.
    python("-m", "venv", "--without-pip", venv)
    python("-m", "pip", "--python", venv, "install", "--no-deps", "--no-index", *built.glob("*.whl"))
    (site,) = venv.rglob("site-packages")
    (site / "libraries.pth").write_text(sysconfig.get_path("purelib"))
    assert len(list(site.glob("aloha_*/py.typed"))) == 3
    assert (site / "aloha_agents" / "shipped" / "best.json").exists()
    assert len(list(site.glob("aloha_agents/shipped/*/seed-*.npz"))) == 5 * len(TASK_IDS)
    empty.mkdir()
    for words, made in [
        ("train --steps 800 --num-envs 8 --episodes 2", "runs/SlottedAloha-v0/results.json"),
        (
            "benchmark --tasks SlottedAlohaSIC-v0 --episodes 2 --grid-episodes 0 --jobs 1",
            "results/benchmark/benchmark.html",
        ),
        ("figures --only 8 --slots 1e3 --jobs 1", "figures/figure_8.pdf"),
    ]:
        done = subprocess.run([programs / "aloha-env", *words.split()], cwd=empty, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        assert (empty / made).stat().st_size > 1000
    assert list(site.glob("aloha_env/kernel/__pycache__/*.nbc")), "the installed copy should be the one that ran"
