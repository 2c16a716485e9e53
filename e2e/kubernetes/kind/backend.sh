# shellcheck shell=bash
# Kubernetes in Docker. kind reads and writes only $KUBECONFIG, which is the cluster's own file.

kind_version=v0.33.0
export KIND_CLUSTER_NAME=epsilon

install_programs() {
    command -v kind >/dev/null && command -v kubectl >/dev/null && return
    command -v go >/dev/null || fail "install kind and kubectl, or Go to build them; see docs/contributing.md"
    command -v kind >/dev/null || GOBIN=$programs go install "sigs.k8s.io/kind@$kind_version"
    command -v kubectl >/dev/null || go -C "$here" build -o "$programs/" k8s.io/kubernetes/cmd/kubectl
}

is_up() { [[ -e $state/started ]] && kubectl get --raw /readyz >/dev/null 2>&1; }

start() {
    { cat "$here/kind/cluster.yaml" && echo "networking: {apiServerPort: $api_port}"; } |
        kind create cluster --config - --wait 3m
    echo "FROM redis:8-alpine" | docker build --tag "$toolbox_image" -
    kind load docker-image "$toolbox_image"
    touch "$state/started"
}

stop() { kind delete cluster; }

# A label gives each name an image ID of its own.
load_epsilon() {
    local name
    for name; do
        docker build --build-arg "PROFILE=${PROFILE:-release}" --label "name=$name" --tag "$name" "$repository"
    done
    kind load docker-image "$@"
}

# Borrows the control plane's network, which takes root, and then runs the command as the caller again.
enter_network() {
    [[ $(uname) == Linux ]] || fail "pod addresses can be reached only from a Linux host"
    local pid
    pid=$(docker inspect --format '{{.State.Pid}}' "$KIND_CLUSTER_NAME-control-plane")
    sed "s/127.0.0.1:$api_port/127.0.0.1:6443/" "$KUBECONFIG" >"$state/inner-kubeconfig"
    sudo --preserve-env nsenter --net --target "$pid" setpriv --reuid "$(id -u)" --regid "$(id -g)" --init-groups \
        env PATH="$PATH" KUBECONFIG="$state/inner-kubeconfig" "$@"
}

node_ctr() { docker exec "$1" ctr --namespace k8s.io "${@:2}"; }

# Taking the link down would lose the node's routes.
cut_off() {
    docker exec "$1" iptables -t mangle -I PREROUTING -i eth0 -j DROP
    docker exec "$1" iptables -t mangle -I POSTROUTING -o eth0 -j DROP
}

reconnect() {
    docker exec "$1" iptables -t mangle -D PREROUTING -i eth0 -j DROP 2>/dev/null || return 0
    docker exec "$1" iptables -t mangle -D POSTROUTING -o eth0 -j DROP
}

set_last_address() { docker exec -i "$1" tee /run/cni-ipam-state/kindnet/last_reserved_ip.0 >/dev/null; }
