# shellcheck shell=bash
# The certificates, token and kubeconfigs of one run.

write_credentials() {
    local token
    token=$(openssl rand -hex 16)
    openssl req -x509 -newkey rsa:2048 -nodes -days 30 -subj /CN=kubernetes -keyout "$state/ca.key" \
        -out "$state/ca.crt" 2>/dev/null
    openssl req -x509 -newkey rsa:2048 -nodes -days 30 -subj /CN=kube-apiserver -keyout "$state/api.key" \
        -out "$state/api.crt" -CA "$state/ca.crt" -CAkey "$state/ca.key" -addext basicConstraints=CA:FALSE \
        -addext "subjectAltName=IP:127.0.0.1,IP:$control,IP:10.96.0.1,DNS:kubernetes.default.svc" 2>/dev/null
    openssl genrsa -out "$state/accounts.key" 2048 2>/dev/null
    echo "$token,admin,admin,system:masters" >"$state/tokens.csv"
    write_kubeconfig "$token" 127.0.0.1 >"$state/kubeconfig"
    write_kubeconfig "$token" "$control" >"$state/node-kubeconfig"
}

write_kubeconfig() {
    cat <<EOF
apiVersion: v1
kind: Config
current-context: local
clusters: [{name: local, cluster: {server: "https://$2:$api_port", certificate-authority: $state/ca.crt}}]
users: [{name: admin, user: {token: "$1"}}]
contexts: [{name: local, context: {cluster: local, user: admin}}]
EOF
}
