"""Submits the CPU scripts of jobs/ to the SLURM cluster at hand, from a folder that holds their inputs."""

import os
import subprocess
import sys
import time
from pathlib import Path

JOBS = Path(__file__).resolve().parents[3] / "jobs"
PROGRAM = str(Path(sys.executable).with_name("hpcparticles"))
ENDED = "COMPLETED", "FAILED"
os.environ.update(
    CHECKOUT=str(JOBS.parent),
    HPCPARTICLES=PROGRAM,
    GRID="24",
    K="20",
    SIZE="20",
    PARTICLES="3000",
    ITERATIONS="300",
)
# As some versions of SLURM leave it, in a script that gives only the tasks of a node.
Path("no-ntasks.sh").write_text("unset SLURM_NTASKS SLURM_NPROCS\n")
os.environ["BASH_ENV"] = str(Path("no-ntasks.sh").resolve())


# Until it is requeued the job dawdles, so the signal finds it running however fast or busy the machine is.
DAWDLER = Path("dawdler").resolve()
DAWDLER.write_text(f"""#!{sys.executable}
import os, sys, time
from hpcparticles.cli.main import main
from hpcparticles.jobs.halftone.relaxation import Relaxation
if not os.environ.get("SLURM_RESTART_COUNT"):
    original = Relaxation._repulsions
    def dawdle(*arguments, **options):
        open(f"at-work.{{os.environ['SLURM_PROCID']}}", "w").close()
        time.sleep(1)
        return original(*arguments, **options)
    Relaxation._repulsions = dawdle
sys.exit(main())
""")
DAWDLER.chmod(0o755)


def output(*words):
    return subprocess.run(words, check=True, stdout=subprocess.PIPE, text=True).stdout.strip()


def submit(script, *arguments):
    return output(
        "sbatch",
        "--parsable",
        "--nodes=1",
        "--ntasks-per-node=2",
        "--cpus-per-task=1",
        JOBS / f"{script}.sbatch",
        *arguments,
    )


def state(job):
    return dict(pair.partition("=")[::2] for pair in output("scontrol", "--oneliner", "show", "job", job).split())


def wait_for(condition):
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline, output("squeue") + "".join(
            path.read_text() for path in Path().glob("slurm-*.out")
        )
        time.sleep(0.3)


def finish(job):
    wait_for(lambda: state(job)["JobState"] in ENDED)
    assert state(job)["JobState"] == "COMPLETED", Path(f"slurm-{job}.out").read_text()


for script, *arguments in (("density-cpu", "halo.npy"), ("stencils-cpu", "halo.npy"), ("pack-cpu",), ("scaling",)):
    finish(submit(script, *arguments))

# The warning that SLURM gives before the time limit.
os.environ["HPCPARTICLES"] = str(DAWDLER)
job = submit("halftone-cpu", "photo.png")
wait_for(lambda: len(list(Path().glob("at-work.*"))) == 2 or state(job)["JobState"] in ENDED)
assert state(job)["JobState"] == "RUNNING", Path(f"slurm-{job}.out").read_text()
output("scancel", "--signal=USR1", job)
wait_for(lambda: state(job)["Restarts"] == "1" and state(job)["JobState"] == "PENDING")
output("scontrol", "update", f"JobId={job}", "StartTime=now+7")
finish(job)
print(Path(f"slurm-{job}.out").read_text())

unaware = subprocess.run(
    ["srun", "--mpi=none", "-n", "2", PROGRAM, "sample", "nfw", "-n", "9", "-o", "twice.h5"], stderr=subprocess.STDOUT
)
print("without PMI the status is", unaware.returncode)
