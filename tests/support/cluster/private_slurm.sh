#!/usr/bin/env bash
# private_slurm.sh COMMAND...: runs the command beside a one-node SLURM cluster of its own, on loopback. Needs root.
set -euo pipefail
state=$(mktemp -d)
daemons=()
finish() {
    scancel --me --quiet 2>/dev/null || true
    # A job's steps end only while the daemons live, and the daemons wait for the steps.
    for _ in $(seq 60); do
        if [ -z "$(squeue --noheader 2>/dev/null)" ]; then break; fi
        sleep 1
    done
    kill -KILL "${daemons[@]}" 2>/dev/null || true
    wait 2>/dev/null
    rm -rf "$state"
}
export SLURM_CONF=$state/slurm.conf
trap finish EXIT

read -r controller_port node_port < <(python3 -c '
import socket
sockets = [socket.create_server(("127.0.0.1", 0)) for _ in range(2)]
print(*(each.getsockname()[1] for each in sockets))')
mkdir "$state/spool"
# Jobs get fresh numbers, since MPICH 5 hangs on the shared memory that a killed job of the same number left behind.
cat >"$SLURM_CONF" <<CONF
ClusterName=private
FirstJobId=$((RANDOM * 1000 + 1))
SlurmctldHost=$(hostname -s)(127.0.0.1)
SlurmctldPort=$controller_port
SlurmdPort=$node_port
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthInfo=socket=$state/munge.socket,cred_expire=5
SlurmUser=root
StateSaveLocation=$state
SlurmdSpoolDir=$state/spool
SlurmctldPidFile=$state/slurmctld.pid
SlurmdPidFile=$state/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SchedulerParameters=sched_interval=1,batch_sched_delay=0,requeue_delay=1
SlurmdParameters=config_overrides
ReturnToService=2
MailProg=/bin/true
NodeName=node NodeHostname=$(hostname -s) NodeAddr=127.0.0.1 CPUs=4
PartitionName=main Nodes=node Default=YES State=UP
CONF
# Later versions of SLURM want a say in control groups unless told otherwise.
if [ "$(slurmd -V | grep -o '[0-9]\+' | head -1)" -ge 24 ]; then echo CgroupPlugin=disabled >"$state/cgroup.conf"; fi

(umask 077 && head -c 1024 /dev/urandom >"$state/munge.key")
munged --foreground --force --socket="$state/munge.socket" --key-file="$state/munge.key" \
    --pid-file="$state/munged.pid" --seed-file="$state/munged.seed" &>"$state/munged.log" &
daemons+=($!)
sleep 1
slurmctld -D &>"$state/slurmctld.log" &
daemons+=($!)
slurmd -D -N node &>"$state/slurmd.log" &
daemons+=($!)

for _ in $(seq 60); do
    if [ "$(sinfo --noheader --format=%t 2>/dev/null)" = idle ]; then
        "$@"
        exit
    fi
    sleep 0.5
done
tail -n 20 "$state"/*.log >&2
exit 1
