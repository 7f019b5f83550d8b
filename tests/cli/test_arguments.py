import json
import shutil
from pathlib import Path

import pytest

TESTS = Path(__file__).parents[1]
RULE = ["agent=jsq", "baselines=[]", "evaluation.replicas=2", "evaluation.steps=1", "log.tensorboard=false"]
ROWS = "time,work\n" + "".join(f"{n},1\n" for n in range(30))


def own_row(folder):
    metrics = json.loads((folder / "metrics.json").read_text())
    return metrics["policies"][metrics["agent"]]


def test_a_users_config_comes_before_a_shipped_one(command, tmp_path):
    own = TESTS / "inputs/myconf"
    assert command("evaluate", "--config-dir", own, "system=heavy", *RULE, "hydra.run.dir=run").error is None
    assert len(own_row(tmp_path / "run")["traffic_share"]) == 2
    error = command("evaluate", f"hydra.searchpath=[file://{own}]", "system=heavy", *RULE).error
    assert str(own / "system/heavy.yaml") in error and "conf/system/heavy.yaml" in error
    assert command("evaluate", "system=heavy", *RULE, "hydra.run.dir=shipped").error is None
    assert len(own_row(tmp_path / "shipped")["traffic_share"]) == 3


def test_any_path_can_be_given_or_swept(command, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    names = ["day=1.csv", "été 2.csv", "${x}.csv", "a${b.csv", "it's.csv"]
    for name in names:
        (tmp_path / name).write_text(ROWS)
    trace = ["system=trace", "system.work_column=work", "system.delimiter=,", *RULE]
    assert command("evaluate", "-m", *trace, f"system.path={','.join(names)}", "hydra.sweep.dir=~/x").error is None
    runs = [path.parent for path in tmp_path.glob("home/x/*/metrics.json")]
    assert len(runs) == len(names) and not (tmp_path / "~").exists()
    assert command("evaluate", f"run={runs[0]}", "system.path=${x}.csv", "hydra.run.dir=seed${seed}").error is None
    assert own_row(tmp_path / "seed0")["jobs"] == 30
    assert "choose a folder without" in command("evaluate", *RULE, "hydra.run.dir=a${b").error


def test_a_refused_run_removes_only_a_folder_that_it_made(command, tmp_path):
    (tmp_path / "mine").mkdir()
    for folder in ("mine", "new"):
        assert command("train", "system.arrival_rate=99", f"hydra.run.dir={folder}").error
    assert [path.name for path in tmp_path.iterdir()] == ["mine"]


@pytest.mark.skipif(shutil.which("srun") is not None, reason="Slurm is installed")
def test_a_missing_slurm_is_named(command):
    assert "srun" in command("train", "-m", "hydra/launcher=submitit_slurm", *RULE).error


@pytest.mark.parametrize(
    ("name", "settings", "jobs", "caution"),
    [
        ("headerless.csv", ["system.time_column=2", "system.work_column=4"], 5, ""),
        ("relative_ms.jsonl", ["system.work_column=output_length", "system.service_rates=[100,200]"], 4, "time_unit"),
        (
            "k6.jsonl",
            [
                "system.time_column=data.time",
                "system.work_column=data.value",
                "system.keep=type:Point+metric:http_req_duration",
            ],
            2,
            "",
        ),
    ],
)
def test_reading_settings_and_cautions_pass_through_the_command(command, tmp_path, name, settings, jobs, caution):
    done = command(
        "evaluate", "system=trace", f"system.path={TESTS}/traces/files/{name}", *settings, *RULE, "hydra.run.dir=run"
    )
    assert done.error is None and caution in done.out and own_row(tmp_path / "run")["jobs"] == jobs
