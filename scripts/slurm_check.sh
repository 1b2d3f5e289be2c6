#!/usr/bin/env bash
# Run the workflow through a real one-node Slurm on loopback, and compare its tables with a local
# run's. For a disposable Debian machine, as root. Arguments replace the default, which is the
# quick config with the example study.
set -euo pipefail
home=$(cd "$(dirname "$0")/.." && pwd)
refuse() { echo "slurm_check: $1" >&2; exit 1; }

# The executor drops SLURM_CONF, so our config must go in the default place. Nobody else's may.
for found in /etc/slurm/slurm.conf /etc/slurm-llnl/slurm.conf /usr/local/etc/slurm.conf /run/slurm/conf; do
    if [ -e "$found" ] || [ -L "$found" ]; then refuse "Slurm is already configured here ($found)."; fi
done
[ -z "${SLURM_CONF:-}${SLURM_CONF_SERVER:-}${SLURM_JOB_ID:-}" ] || refuse "Slurm is already configured here (SLURM_* is set)."
if grep -qsxE 'slurmd|slurmctld' /proc/[0-9]*/comm; then refuse "Slurm is already running here."; fi
[ "$(id -u)" = 0 ] || refuse "this installs packages and starts daemons, so it needs root."
node=$(hostname -s)
getent ahostsv4 "$node" | grep '^127\.' >/dev/null || refuse "$node must resolve to loopback in /etc/hosts."

if ! command -v slurmctld slurmd >/dev/null; then
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq slurmctld slurmd slurm-client munge >/dev/null
fi

work=$(mktemp -d)
daemons=()
finish() {
    scancel --user=root 2>/dev/null || true
    for daemon in "${daemons[@]}"; do kill "$daemon" 2>/dev/null || true; done
    wait
    rm -rf /etc/slurm/slurm.conf "$work"
}
trap finish EXIT
chmod 755 "$work"
mkdir "$work"/{state,spool,local,cluster}

cat >/etc/slurm/slurm.conf <<CONF
ClusterName=check
SlurmctldHost=$node(127.0.0.1)
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
AuthInfo=socket=$work/munge.socket
SlurmUser=root
StateSaveLocation=$work/state
SlurmdSpoolDir=$work/spool
SlurmctldPidFile=$work/slurmctld.pid
SlurmdPidFile=$work/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_Core_Memory
MinJobAge=3600
NodeName=$node NodeAddr=127.0.0.1 CPUs=$(nproc) RealMemory=$(awk '/MemTotal/ {print int($2 / 1100)}' /proc/meminfo)
PartitionName=check Nodes=$node Default=YES MaxTime=INFINITE State=UP
CONF

(umask 077 && head -c 1024 /dev/urandom >"$work/munge.key")
munged --foreground --force --socket="$work/munge.socket" --key-file="$work/munge.key" \
    --pid-file="$work/munge.pid" --seed-file="$work/munge.seed" >"$work/munge.log" 2>&1 &
daemons+=($!)
sleep 1
for daemon in slurmctld slurmd; do
    "$daemon" -D >"$work/$daemon.log" 2>&1 &
    daemons+=($!)
done
for _ in $(seq 30); do [ "$(sinfo -h -o %t 2>/dev/null)" = idle ] && break; sleep 1; done
[ "$(sinfo -h -o %t)" = idle ] || { tail "$work"/*.log; refuse "the node did not come up."; }

[ $# -gt 0 ] || set -- --configfile "$home/workflow/quick.yaml" "$home/examples/study.yaml"
for side in local cluster; do cp -r "$home/examples" "$work/$side"; done
run() { snakemake --snakefile "$home/Snakefile" --cores "$(nproc)" --quiet rules "$@"; }
(cd "$work/local" && run "$@")
(cd "$work/cluster" && run --profile "$home/workflow/profiles/slurm" --slurm-no-account \
    --slurm-status-command squeue --slurm-init-seconds-before-status-checks 3 "$@")

tables() { (cd "$work/$1" && find results* \( -path '*/tables/*' -o -name '*.csv' \) -type f -exec sha256sum {} + | sort -k2); }
diff <(tables local) <(tables cluster)
submitted=$(squeue -h -t completed | wc -l)
[ "$submitted" -gt 0 ] || refuse "no job went through Slurm."
echo "$(sinfo --version) ran $submitted submissions; all $(tables cluster | wc -l) tables equal the local run's."
