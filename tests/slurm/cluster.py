"""A real Slurm of one host, on the loopback interface of private namespaces."""

import os
import re
import subprocess
from pathlib import Path

from tests.hosts.sandbox import PATH, Sandbox, environment_of, require, wait_for

JOBS = Path(__file__).parents[2] / "jobs"
_SLURM_CONF = """
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket=/run/munge.socket,cred_expire=5
StateSaveLocation=/run/state
SlurmdSpoolDir=/run/spool
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,sched_min_interval=0,batch_sched_delay=0
SlurmdParameters=config_overrides
MailProg=/bin/true
ReturnToService=2
KillWait=2
NodeName=localhost NodeAddr=127.0.0.1 CPUs=32 State=UNKNOWN
PartitionName=test Nodes=localhost Default=YES State=UP
"""
# Keeps slurmd away from the machine's cgroups.
_CGROUP_CONF = "CgroupPlugin=cgroup/v1\nCgroupAutomount=no\nCgroupMountpoint=/run/cgroup\n"
_ENDED = ("COMPLETED", "FAILED", "CANCELLED", "TIMEOUT", "NODE_FAIL")


class Slurm(Sandbox):
    def __init__(self, directory):
        require("mungekey", "munged", "slurmctld", "slurmd", "sbatch")
        super().__init__()
        self._directory = directory
        (directory / "slurm.conf").write_text(_SLURM_CONF)
        (directory / "cgroup.conf").write_text(_CGROUP_CONF)
        self.environment |= {"SLURM_CONF": str(directory / "slurm.conf"), "UCX_TLS": "sm,self"}
        self.environment |= {"OMPI_MCA_pml": "ob1", "OMPI_MCA_btl": "self,sm"}

    def boot(self):
        self.run("mkdir", "-m", "755", "/run/state", "/run/spool", "/run/cgroup")
        self.run("chmod", "755", "/run")
        self.run("mungekey", "--create", "--keyfile=/run/munge.key")
        files = [f"--{kind}-file=/run/munge.{kind}" for kind in ("key", "pid", "seed", "log")]
        self.run("munged", "--socket=/run/munge.socket", *files)
        for daemon in ("slurmctld", "slurmd"):
            with open(self._directory / f"{daemon}.log", "wb") as log:
                self.start(daemon, "-D", stdout=log, stderr=subprocess.STDOUT)
        wait_for(lambda: self.run("sinfo", "--noheader", "--format=%T").strip() == "idle", "an idle node")

    def submit(self, library, problem, *words, ranks=4, **variables):
        """`words` follow sbatch's options for the site, which take the place of editing a script's header."""
        site = ["--account=test", "--partition=test", "--nodes=1", f"--ntasks-per-node={ranks}"]
        variables["PATH"] = f"{environment_of(library)}{os.pathsep}{PATH}"
        command = ["sbatch", "--parsable", *site, *words]
        return Job(self, int(self.run(*command, directory=problem.directory, variables=variables)), problem)


class Job:
    def __init__(self, slurm, number, problem):
        self._slurm, self.number, self._directory = slurm, number, problem.directory

    def field(self, name):
        return re.search(rf"\b{name}=(\S+)", self._slurm.run("scontrol", "show", "job", self.number))[1]

    def log(self):
        return "".join(path.read_text(errors="replace") for path in self._directory.glob("*.out"))

    def wait(self):
        """Returns the final state and the exit code, once no process of the job is left."""
        try:
            wait_for(lambda: self.field("JobState") in _ENDED, "the job's end", pause=0.1)
        finally:
            print(self.log())
        wait_for(lambda: not self._slurm.processes(self._directory), "the job's processes to go", 5)
        return self.field("JobState"), self.field("ExitCode")
