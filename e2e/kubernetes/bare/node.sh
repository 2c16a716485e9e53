# shellcheck shell=bash
# One node: its link to the bridge, containerd, the kubelet and kube-proxy.

plug_in_node() {
    local n=$1 peer
    mkdir -p "$state/node$n"
    touch "$state/node$n/unplugged"
    wait_for "a link" ip link show eth0
    ip link set lo up
    ip address add "10.77.0.1$n/24" dev eth0
    ip link set eth0 up
    ip route add default via "$control"
    for peer in "${nodes[@]}"; do
        [[ $peer == "$n" ]] || ip route add "10.244.$peer.0/24" via "10.77.0.1$peer"
    done
    sysctl -qw net.ipv4.ip_forward=1 net.ipv4.conf.{all,eth0}.send_redirects=0
    enter_cgroup "$cgroup_prefix$n"
    exec unshare --cgroup --uts --ipc --pid --kill-child --mount-proc "$self" _stage run_node "$n"
}

write_node_configuration() {
    local n=$1 home=$state/node$1
    mkdir -p "$home/cni"
    cat >"$home/cni/pods.conflist" <<EOF
{"cniVersion": "1.0.0", "name": "pods", "plugins": [{"type": "ptp", "ipam": {
  "type": "host-local", "subnet": "10.244.$n.0/24", "routes": [{"dst": "0.0.0.0/0"}]}}]}
EOF
    cat >"$home/containerd.toml" <<EOF
version = 2
disabled_plugins = ["io.containerd.internal.v1.opt", "io.containerd.snapshotter.v1.aufs"]
[grpc]
address = "$home/containerd.sock"
[plugins."io.containerd.grpc.v1.cri"]
sandbox_image = "localhost/pause:latest"
restrict_oom_score_adj = true
disable_apparmor = true
cni = { bin_dir = "/usr/lib/cni", conf_dir = "$home/cni" }
EOF
    cat >"$home/kubelet.yaml" <<EOF
apiVersion: kubelet.config.k8s.io/v1beta1
kind: KubeletConfiguration
containerRuntimeEndpoint: unix://$home/containerd.sock
authentication: {anonymous: {enabled: true}, webhook: {enabled: false}}
authorization: {mode: AlwaysAllow}
clusterDNS: [$control]
clusterDomain: cluster.local
resolvConf: ""
failCgroupV1: false
failSwapOn: false
oomScoreAdj: 0
maxOpenFiles: $(ulimit -Hn)
syncFrequency: 5s
volumePluginDir: $home/flex
imageGCHighThresholdPercent: 100
evictionHard: {memory.available: 100Mi}
crashLoopBackOff: {maxContainerRestartPeriod: 5s}
EOF
    cat >"$home/kube-proxy.yaml" <<EOF
apiVersion: kubeproxy.config.k8s.io/v1alpha1
kind: KubeProxyConfiguration
clientConnection: {kubeconfig: $state/node-kubeconfig}
mode: iptables
clusterCIDR: 10.244.0.0/16
oomScoreAdj: 0
conntrack: {maxPerCore: 0, tcpEstablishedTimeout: 0s, tcpCloseWaitTimeout: 0s}
EOF
}

run_node() {
    local n=$1 home=$state/node$1 setting
    remount_cgroups
    hostname "node$n"
    mkdir -p "$home"/{lib,log}
    mount --bind "$home/lib" /var/lib
    mount --bind "$home/log" /var/log
    mount -t tmpfs tmpfs /run
    mount --make-rshared /
    # The kubelet sets these for the whole machine; give it stand-ins.
    for setting in vm/{overcommit_memory,panic_on_oom} kernel/{panic,panic_on_oops,keys/root_max{keys,bytes}}; do
        cat "/proc/sys/$setting" >"/run/${setting##*/}"
        mount --bind "/run/${setting##*/}" "/proc/sys/$setting"
    done
    write_node_configuration "$n"
    spawn "node$n-containerd" containerd --config "$home/containerd.toml"
    wait_for containerd ctr -a "$home/containerd.sock" version
    spawn "node$n-kubelet" kubelet --config "$home/kubelet.yaml" --kubeconfig "$state/node-kubeconfig" \
        --node-ip "10.77.0.1$n" --node-labels "topology.kubernetes.io/zone=zone$n"
    spawn "node$n-proxy" kube-proxy --config "$home/kube-proxy.yaml"
    wait
}
