"""Waiting for Slurm's jobs, with a script in the place of `squeue`."""

import os
import pickle
from types import SimpleNamespace

import pytest
import submitit

from ift.cli import cluster
from ift.cli.command import run_command
from ift.cli.job import Outcome


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setattr(cluster, "POLL_SECONDS", 0.0)
    monkeypatch.setattr(cluster, "QUEUE_SECONDS", 0.02)
    monkeypatch.chdir(tmp_path)

    def write(name, script):
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)

    return write


def array(folder, count):
    jobs = [submitit.SlurmJob(folder / "%j", f"7_{n}", tasks=[0]) for n in range(count)]
    for job in jobs:
        job.paths.folder.mkdir()
    return jobs


def test_a_job_that_dies_is_named_and_the_others_are_awaited(command, tmp_path):
    jobs = array(tmp_path, 4)
    jobs[2].paths.result_pickle.write_bytes(pickle.dumps(("error", "Job not requeued because: timed-out")))
    done = SimpleNamespace(return_value=Outcome(0, summary={"status": "ok"}))
    (tmp_path / "done").write_bytes(pickle.dumps(("success", done)))
    # The second job is preempted and queued again, and for a while the controller does not answer.
    command(
        "squeue",
        f"""echo >> calls
        case $(($(wc -l < calls))) in
        1) printf '7_0 RUNNING\\n7_1 PREEMPTED\\n';;
        2|3) printf '7_0 OUT_OF_MEMORY\\n7_1 PENDING\\n';;
        4|5|6) echo 'Unable to contact slurm controller' >&2; exit 1;;
        *) mv done '{jobs[1].paths.result_pickle}';;
        esac""",
    )
    killed, resumed, late, forgotten = cluster.outcomes_of(jobs, "abcd")
    assert resumed.status == "ok" and {killed.status, late.status, forgotten.status} == {"failed"}
    assert "7_0 ended as OUT_OF_MEMORY" in killed.message and "reuse=true" in killed.message
    assert "ran out of time" in late.message and "7_3 ended," in forgotten.message


def test_ctrl_c_cancels_the_array(command, tmp_path, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    command("scancel", 'echo "$@" > cancelled')
    monkeypatch.setattr(cluster, "_states", interrupt)
    with pytest.raises(KeyboardInterrupt):
        cluster.outcomes_of(array(tmp_path, 2), "ab")
    assert (tmp_path / "cancelled").read_text() == "7\n"


def test_what_slurm_refuses_is_bad_input_in_its_own_words(command, capsys):
    command("srun", "true")
    command("sbatch", "echo 'invalid partition specified: cpus' >&2; exit 1")
    assert run_command(["-m", "model=lotka3", "seed=0,1", "hydra/launcher=submitit_slurm"]) == 2
    assert "no job was submitted. invalid partition specified: cpus" in capsys.readouterr().err
