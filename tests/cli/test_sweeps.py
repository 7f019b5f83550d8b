import json
import subprocess
import sys

from routing_rl.cli.arguments import run_name

SWEEP = ["agent=sgs", "seed=3", "system.arrival_rate=99,2", "train.rounds=2", "evaluation.replicas=16", "baselines=[]"]


def test_every_launcher_gives_the_same_numbers_and_survives_a_failed_job(tmp_path):
    found = []
    for launcher in (["basic"], ["joblib", "hydra.launcher.n_jobs=2"], ["submitit_local"]):
        folder = tmp_path / launcher[0]
        arguments = [*SWEEP, f"hydra.sweep.dir={folder}", f"hydra/launcher={launcher[0]}", *launcher[1:]]
        done = subprocess.run(
            [sys.executable, "-m", "routing_rl.train", "-m", *arguments], capture_output=True, text=True
        )
        assert done.returncode == 1 and "Traceback" not in done.stderr and "total capacity" in done.stderr
        (metrics,), (failure,) = folder.glob("*/metrics.json"), folder.glob("*/failure.json")
        assert "arrival_rate-99" in failure.parent.name
        found.append((metrics.parent.name, json.loads(metrics.read_text())["policies"]))
    assert found[0] == found[1] == found[2]


def test_two_launches_get_two_folders(command, tmp_path):
    for _ in range(2):
        command("train", "agent=jsq", "evaluation.replicas=2", "evaluation.steps=1", "baselines=[]")
    assert len(list(tmp_path.glob("outputs/*/metrics.json"))) == 2


def test_run_names_are_readable_and_distinct():
    assert run_name(["agent=sgs", "seed=0", "overwrite=true"]) == "agent-sgs_seed-0"
    names = {run_name([f"system.path={path}"]) for path in ("a/log.csv", "b/log.csv", "x" * 300, "x" * 301)}
    assert len(names) == 4 and all("/" not in name and len(name) < 120 for name in names)
