import doctest
import json
import re
import shlex
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
import torch

from robusteval import load_model, load_run
from robusteval.cli import main
from robusteval.cli.short_help import PAGES as SHORT_HELP
from scripts.make_notebook import notebook

from .toys import CHILD_ENVIRONMENT, ROOT, toy_arguments

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def python_blocks(page):
    return re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)


def test_the_readmes_python():
    names = {}
    exec("\n".join(python_blocks("README.md")), names)
    assert len(names["verdict"].by_class) == 10
    assert names["module"].summary["found"] == names["module"].summary["attacked"] > 0
    assert 0 < names["module"].summary["median_l2"] < 3


def test_the_readmes_first_command_on_the_demos_data(capsys):
    command = re.search(r"^robusteval (test .*?)\n```", (ROOT / "README.md").read_text(encoding="utf-8"), re.M | re.S)[
        1
    ]
    torch.save(load_model("demo").network.state_dict(), "flowers.pt")
    stand_ins = {"timm/resnet18.a1_in1k": "demo", "flowers/train": "0,1,2,3,4,5,6,7,8,9", "flowers/test": "demo"}
    assert main([stand_ins.get(word, word) for word in command.split() if word != "\\"]) == 0
    assert capsys.readouterr().out.lstrip().startswith("Trust: ")
    assert len(load_run("runs/flowers").verdict.by_class) == 10


def test_the_tutorial_and_its_notebook():
    cells = json.loads((ROOT / "docs/tutorial.ipynb").read_text(encoding="utf-8"))
    assert cells == notebook((ROOT / "docs/tutorial.md").read_text(encoding="utf-8")), "Run scripts/make_notebook.py"
    names, statuses = {}, []
    for code in ("".join(cell["source"]) for cell in cells["cells"] if cell["cell_type"] == "code"):
        if code.startswith("!robusteval"):
            statuses.append(main(shlex.split(code)[1:]))
        else:
            exec(code, names)
    assert statuses == [0, 0, 0, 3]
    assert load_run("runs/hardened").summary["median_reference"] > 1.1 * names["verdict"].summary["median_reference"]


def test_the_references_examples():
    outcome = doctest.testfile(str(ROOT / "docs/reference.md"), module_relative=False, encoding="utf-8")
    assert (outcome.failed, outcome.attempted > 20) == (0, True)


@pytest.mark.parametrize("command", SHORT_HELP)
def test_help_fits_a_screen_and_names_real_flags(command, capsys):
    assert main([command, "--help"]) == 0
    short = capsys.readouterr().out
    assert len(short.splitlines()) <= 24
    assert max(map(len, short.splitlines())) <= 100
    assert main([command, "--help_all"]) == 0
    flags = [set(re.findall(r"--[\w.]+\w", text)) for text in (short, capsys.readouterr().out)]
    assert flags[0] - flags[1] == {"--help_all"}


def test_the_metrics_example():
    names = {}
    exec(python_blocks("docs/figures.md")[0], names)
    assert names["found"].sum() == 2


def test_a_users_own_attack_runs_by_class_path():
    Path("jiggle.py").write_text(python_blocks("docs/attacks.md")[0])
    own = ["--model.attack=jiggle.Jiggle", "--model.attack_options.size=0.5", "--out=run"]
    assert main(["test", *toy_arguments(2, 400), *own]) == 0
    run = load_run("run")
    assert (run.settings.attack, run.settings.attack_options) == ("jiggle.Jiggle", {"size": 0.5})
    assert all(record.l2 < 0.8 for record in run.records)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_paths_exist(page):
    text = page.read_text(encoding="utf-8")
    links = [page.parent / link for link in re.findall(r"\]\((?!http)([^)#]+)", text)]
    paths = [ROOT / path for path in re.findall(r"\b(?:configs|benchmarks|scripts)/[\w./-]+\.(?:yaml|py)", text)]
    assert [path for path in links + paths if not path.exists()] == []


def test_the_wheel_holds_everything_and_no_top_level_callbacks():
    for name in ("robusteval", "callbacks"):
        shutil.copytree(ROOT / name, Path("source", name), ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, "source")
    sources = {
        path.relative_to("source").as_posix().replace("callbacks/", "robusteval/callbacks/")
        for path in Path("source").glob("*/**/*.*")
    }
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", "dist", "source"],
        check=True,
        capture_output=True,
    )
    with zipfile.ZipFile(next(Path("dist").iterdir())) as wheel:
        assert {name for name in wheel.namelist() if ".dist-info" not in name} == sources
    assert sum(path.stat().st_size for path in (ROOT / "robusteval/demo").glob("*.*")) < 2e6


def test_the_engine_needs_no_lightning_and_a_checkout_finds_its_callbacks():
    code = (
        "import sys, importlib.util, robusteval; robusteval.run_attack; "
        "print('pytorch_lightning' in sys.modules or 'torchmetrics' in sys.modules, "
        "importlib.util.find_spec('robusteval.callbacks').origin)"
    )
    printed = subprocess.run(
        [sys.executable, "-c", code], env=CHILD_ENVIRONMENT, capture_output=True, text=True, check=True
    ).stdout
    assert printed.strip() == f"False {ROOT / 'callbacks' / '__init__.py'}"


def test_the_training_example():
    names = {}
    exec(python_blocks("docs/training.md")[0], names)
    assert names["trainer"].checkpoint_callback.monitor == "val_median_l2"
