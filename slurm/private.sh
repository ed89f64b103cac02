# shellcheck shell=bash
# A SLURM of one node for slurm/test. It has its own key, ports and state, and listens on the loopback address.

daemons=()

# Usage: within SECONDS COMMAND...
within() {
    local deadline=$((SECONDS + $1))
    shift
    until "$@"; do
        ((SECONDS < deadline)) || return 1
        sleep 0.1
    done
}

node_is_idle() { [[ $(sinfo -h -o %t 2>/dev/null) == idle ]]; }
queue_is_empty() { [[ -z $(squeue -h 2>/dev/null) ]]; }

# Usage: start_slurm FOLDER CPUS
start_slurm() {
    local state=$1 host address ports
    host=$(hostname -s)
    # SLURM binds to the address of the host's name, and to no other.
    read -r address _ < <(getent ahostsv4 "$(hostname)")
    if [[ $address != 127.* ]]; then
        echo "The name $(hostname) must resolve to a loopback address for this test." >&2
        return 1
    fi
    read -ra ports < <(python -c '
import socket
print(*(server.getsockname()[1] for server in [socket.create_server(("127.0.0.1", 0)) for _ in range(2)]))')
    mkdir -p "$state"/{controller,node}
    export SLURM_CONF=$state/slurm.conf
    cat >"$SLURM_CONF" <<CONF
ClusterName=lrsg-test
SlurmctldHost=$host($address)
SlurmctldPort=${ports[0]}
SlurmdPort=${ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=$(id -un)
SlurmdUser=$(id -un)
AuthInfo=socket=$state/munge.socket,cred_expire=10
StateSaveLocation=$state/controller
SlurmdSpoolDir=$state/node
SlurmctldPidFile=$state/slurmctld.pid
SlurmdPidFile=$state/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_Core
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
NodeName=$host NodeAddr=$address CPUs=$2 RealMemory=$(($2 * 1024))
PartitionName=test Nodes=ALL Default=YES State=UP
CONF
    (umask 077 && head -c 128 /dev/urandom >"$state/munge.key")
    munged --foreground --force --key-file="$state/munge.key" --socket="$state/munge.socket" \
        --pid-file="$state/munged.pid" --seed-file="$state/munge.seed" &>"$state/munged.log" &
    daemons+=($!)
    within 10 test -S "$state/munge.socket" || return
    slurmctld -D &>"$state/slurmctld.log" &
    daemons+=($!)
    slurmd -D -N "$host" &>"$state/slurmd.log" &
    daemons+=($!)
    within 30 node_is_idle
}

stop_slurm() {
    ((${#daemons[@]})) || return 0
    if ((${#daemons[@]} == 3)); then
        scancel --partition=test 2>/dev/null || true
        within 40 queue_is_empty || true
    fi
    kill "${daemons[@]}" 2>/dev/null || true
    wait "${daemons[@]}" || true
}
