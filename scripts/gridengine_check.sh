#!/usr/bin/env bash
# Run the generic profile through a real one-node Grid Engine, and take jobs and the scheduler away
# from under it. For Debian, as root. It installs nothing: the packages are unpacked in a temporary
# folder, and the daemons get namespaces of their own, with no network but loopback.
set -euo pipefail
home=$(cd "$(dirname "$0")/.." && pwd)
refuse() { echo "gridengine_check: $1" >&2; exit 1; }

if [ "${1:-}" != --inside ]; then
    [ -z "${SGE_ROOT:-}" ] || refuse "Grid Engine is already configured here (SGE_ROOT is set)."
    [ "$(id -u)" = 0 ] || refuse "this makes namespaces and starts daemons, so it needs root."
    work=$(mktemp -d)
    trap 'rm -rf "$work"' EXIT
    cd "$work"
    apt-get download -qq gridengine-{common,client,exec,master} libhwloc15 libjemalloc2 libmunge2
    for package in *.deb; do dpkg -x "$package" unpacked; done
    # The daemons end with the first process of their namespace.
    unshare --net --uts --pid --fork --kill-child --mount-proc "$home/scripts/gridengine_check.sh" --inside
    exit
fi
[ $$ = 1 ] || refuse "--inside is for this script's own use."

work=$PWD
mount -t overlay overlay -o "lowerdir=$work/unpacked/usr:/usr" /usr  # seen in here alone
programs=/usr/lib/gridengine
share=/usr/share/gridengine
export SGE_ROOT=$work/root SGE_CELL=default SGE_QMASTER_PORT=6444 SGE_EXECD_PORT=6445 SGE_ND=1
export PATH=$programs:$PATH LD_LIBRARY_PATH=$programs
export ENKBS_SCHEDULER=sge ENKBS_CLUSTER_GRACE=2
ip link set lo up
hostname node
echo "127.0.0.1 node localhost" >hosts
mount --bind hosts /etc/hosts

common=$SGE_ROOT/default/common
mkdir -p "$common" spool/{spooldb,qmaster/job_scripts,execd} "local run" "cluster run"
echo node >"$common/act_qmaster"
sed "s|sgeadmin|none|; s|/var/spool/gridengine|$work/spool|; s|/usr/sbin|$programs|" \
    "$share/default-bootstrap" >"$common/bootstrap"
sed -E "s|/var/spool/gridengine|$work/spool|; s/^(min_[ug]id) .*/\1 0/; s|^mailer .*|mailer /bin/true|
    s/^(load_report_time) .*/\1 00:00:02/; s|^shepherd_cmd .*|shepherd_cmd $programs/sge_shepherd|" \
    "$share/default-configuration" >configuration
spoolinit berkeleydb libspoolb "$work/spool/spooldb" init
spooldefaults.bin configuration configuration
spooldefaults.bin complexes "$share/util/resources/centry"
spooldefaults.bin usersets "$share/util/resources/usersets"
spooldefaults.bin managers root

await() {
    for _ in $(seq 120); do eval "$1" >/dev/null 2>&1 && return; sleep 0.5; done
    tail -n 20 "$work"/*.log "$work"/spool/*/messages >&2
    refuse "waited in vain for: $1"
}
start_master() { sge_qmaster >>"$work/qmaster.log" 2>&1 & master=$!; await "qconf -sh"; }
start_master
qconf -as node >/dev/null
sge_execd >execd.log 2>&1 &
qconf -ssconf | sed -E 's/^(schedule_interval) .*/\1 0:0:1/' >scheduler && qconf -Msconf scheduler
qconf -sc | sed -E '/^mem_free /s/YES +NO/YES YES/' >complexes && qconf -Mc complexes
qconf -sq | sed -E 's/^(qname) .*/\1 check/; s/^(hostlist) .*/\1 node/; s/^(load_thresholds|pe_list) .*/\1 NONE/' >queue
qconf -Aq queue
await "qhost | grep '^node *lx'"
qconf -mattr exechost complex_values mem_free=4G node

run() {
    snakemake lorenz96_table --snakefile "$home/Snakefile" --cores 1 --quiet rules \
        --configfile "$home/workflow/quick.yaml" change.yaml "$@"
}
on_cluster() {
    cd "$work/cluster run"
    run --profile "$home/workflow/profiles/generic" --retries 0 --seconds-between-status-checks 1
}
change() { echo "lorenz96: {forcing: $1}" | tee "$work"/{local,cluster}" run/change.yaml" >/dev/null; }
queued() { qstat | awk 'NR == 3 {print $1}' | grep .; }
compare() {
    (cd "$work/local run" && run)
    diff -r "$work/local run"/*/tables "$work/cluster run"/*/tables
}

change 8
(on_cluster)
compare
echo "PASS: the tables equal a local run's."

change 7.5
qmod -d check
on_cluster & workflow=$!
await queued
qdel "$(queued)"
if wait $workflow; then refuse "a deleted job passed for a success."; fi
qmod -e check
echo "PASS: a deleted job is a failure."

if (ENKBS_SUBMIT_OPTIONS="-wd /nowhere" on_cluster); then refuse "a job in Eqw passed for a success."; fi
! queued || refuse "a job in Eqw was left in the queue."
echo "PASS: a job in Eqw is a failure, and is cancelled."

qmod -d check
on_cluster & workflow=$!
await queued
kill $master && wait $master || true
sleep 10
kill -0 $workflow || refuse "the workflow did not wait for the scheduler."
start_master
qmod -e check
wait $workflow
compare
echo "PASS: it waits out a scheduler that is down, and the changed tables equal a local run's."
