# shellcheck shell=bash
# The first process of the cluster: the bridge, the control plane and DNS. It starts the nodes.

run_control_plane() {
    ip link set lo up
    ip link add lan type bridge
    ip address add "$control/24" dev lan
    ip link set lan up
    sysctl -qw net.ipv4.ip_forward=1 net.ipv4.conf.{all,lan}.send_redirects=0
    spawn etcd etcd --data-dir "$state/etcd" --unsafe-no-fsync
    spawn apiserver kube-apiserver --etcd-servers http://127.0.0.1:2379 --secure-port "$api_port" \
        --advertise-address "$control" --service-cluster-ip-range 10.96.0.0/16 --authorization-mode RBAC \
        --tls-cert-file "$state/api.crt" --tls-private-key-file "$state/api.key" \
        --token-auth-file "$state/tokens.csv" --service-account-issuer https://kubernetes.default.svc \
        --service-account-key-file "$state/accounts.key" --service-account-signing-key-file "$state/accounts.key" \
        --kubelet-preferred-address-types InternalIP \
        --enable-admission-plugins OwnerReferencesPermissionEnforcement
    spawn door socat "UNIX-LISTEN:$state/api.sock,fork" "TCP:127.0.0.1:$api_port,nodelay"
    wait_for "the API server" kubectl get --raw /readyz
    spawn controller-manager kube-controller-manager --kubeconfig "$KUBECONFIG" --leader-elect=false \
        --secure-port 0 --root-ca-file "$state/ca.crt" --service-account-private-key-file "$state/accounts.key" \
        --flex-volume-plugin-dir "$state/flex" --pvclaimbinder-sync-period 2s
    spawn scheduler kube-scheduler --kubeconfig "$KUBECONFIG" --leader-elect=false --secure-port 0
    printf '.:53 {\n  kubernetes cluster.local {\n    kubeconfig %s\n  }\n}\n' "$KUBECONFIG" >"$state/Corefile"
    spawn dns coredns -conf "$state/Corefile"
    for n in "${nodes[@]}"; do
        spawn "node$n" unshare --net "$self" _stage plug_in_node "$n"
        wait_for "node$n's network" test -e "$state/node$n/unplugged"
        ip link add "node$n" master lan up type veth peer name eth0 netns $!
        ip route add "10.244.$n.0/24" via "10.77.0.1$n"
    done
    ip route add 10.96.0.0/16 via 10.77.0.11
    wait
}
