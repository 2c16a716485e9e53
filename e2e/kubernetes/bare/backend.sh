# shellcheck shell=bash
# Kubernetes as plain processes on one Debian machine, with no Docker and no image registry. Needs root.
#
# The cluster lives in its own network, mount, PID and cgroup namespaces: it has no route out, stays inside the
# caller's resource limits, changes no setting of the machine, and ends whole when its first process does.

nodes=(1 2 3)
control=10.77.0.1
cgroup_prefix=epsilon-$api_port-node

source "$here/bare/cgroups.sh"
source "$here/bare/control-plane.sh"
source "$here/bare/credentials.sh"
source "$here/bare/images.sh"
source "$here/bare/node.sh"
source "$here/bare/programs.sh"
source "$here/bare/volumes.sh"

spawn() {
    local name=$1
    shift
    "$@" >>"$state/log/$name.log" 2>&1 </dev/null &
}

# Stays outside the cluster, to open a loopback door to the API server and to clean up.
supervise() {
    remount_cgroups
    spawn door setpriv --pdeathsig KILL \
        socat "TCP-LISTEN:$api_port,bind=127.0.0.1,reuseaddr,nodelay,fork" "UNIX:$state/api.sock"
    local door=$!
    spawn control setpriv --pdeathsig KILL \
        unshare --net --pid --kill-child --mount-proc "$self" _stage run_control_plane
    local cluster=$!
    echo "$cluster" >"$state/network-pid"
    trap : TERM INT HUP
    wait "$cluster" || true
    kill -KILL "$door" "$cluster" || true
    wait_for "the cgroups to empty" remove_cgroups
}

is_supervised() { [[ -e $state/pid ]] && grep -qaP '_stage\x00supervise' "/proc/$(cat "$state/pid")/cmdline" 2>/dev/null; }
is_gone() { ! is_supervised; }
is_up() { [[ -e $state/started ]] && is_supervised; }
all_nodes_ready() { [[ $(kubectl get nodes --no-headers | grep -cw Ready) == "${#nodes[@]}" ]]; }

start() {
    mkdir "$state/log"
    write_credentials
    spawn cluster setsid unshare --cgroup --mount "$self" _stage supervise
    echo $! >"$state/pid"
    wait_for "the nodes" all_nodes_ready
    load_base_images
    volumes | kubectl apply -f - >/dev/null
    touch "$state/started"
}

stop() {
    if is_supervised; then
        kill "$(cat "$state/pid")"
        wait_for "the cluster to stop" is_gone
    fi
}

enter_network() { nsenter --net --target "$(cat "$state/network-pid")" "$@"; }
node_ctr() { ctr --address "$state/$1/containerd.sock" --namespace k8s.io "${@:2}"; }
cut_off() { enter_network ip link set "$1" down; }
reconnect() { enter_network ip link set "$1" up; }
set_last_address() { cat >"$state/$1/lib/cni/networks/pods/last_reserved_ip.0"; }
