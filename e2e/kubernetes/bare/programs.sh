# shellcheck shell=bash
# The container runtime comes from Debian. Kubernetes, etcd and CoreDNS are built from the modules in go.mod, once.

install_programs() {
    [[ $EUID == 0 ]] || fail "with no Docker engine the cluster needs root; start Docker, or run this as root"
    "$here/install-packages" containerd runc containernetworking-plugins iproute2 iptables busybox-static socat \
        openssl redis-tools
    cmp -s "$here/go.sum" "$programs/go.sum" && return
    command -v go >/dev/null || fail "building Kubernetes needs Go; see docs/contributing.md"
    echo "building Kubernetes, once" >&2
    local version stamp=k8s.io/component-base/version
    version=$(go -C "$here" list -m -f '{{.Version}}' k8s.io/kubernetes)
    CGO_ENABLED=0 go -C "$here" build -gcflags=all=-dwarf=false \
        -ldflags="-s -w -X $stamp.gitVersion=$version" -o "$programs/" tool
    mv "$programs/server" "$programs/etcd"
    install -m 644 "$here/go.sum" "$programs/go.sum"
}
