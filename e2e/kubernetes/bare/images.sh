# shellcheck shell=bash
# Makes one-layer images of folders and imports them into each node's containerd.

# load_image FOLDER USER COMMAND NAME...: COMMAND is a JSON array. A label gives each NAME an image ID of its own.
load_image() {
    local root=$1 user=$2 command=$3 work=$state/image layer name manifests=() n
    rm -rf "$work"
    mkdir "$work"
    tar -C "$root" -cf "$work/layer.tar" .
    layer=$(openssl dgst -sha256 -r "$work/layer.tar")
    for name in "${@:4}"; do
        cat >"$work/${#manifests[@]}.json" <<EOF
{"architecture": "$(dpkg --print-architecture)", "os": "linux",
 "config": {"User": "$user", "Env": ["PATH=/usr/local/bin:/bin"], "Cmd": $command, "Labels": {"name": "$name"}},
 "rootfs": {"type": "layers", "diff_ids": ["sha256:${layer%% *}"]}}
EOF
        manifests+=("{\"Config\": \"${#manifests[@]}.json\", \"RepoTags\": [\"$name\"], \"Layers\": [\"layer.tar\"]}")
    done
    (IFS=, && echo "[${manifests[*]}]") >"$work/manifest.json"
    for n in "${nodes[@]}"; do
        (cd "$work" && tar -c -- *) | node_ctr "node$n" images import - >/dev/null
    done
    rm -r "$work"
}

load_base_images() {
    local root=$state/toolbox
    "$here/image-root" "$root" /usr/bin/redis-cli
    mkdir "$root/bin"
    cp /bin/busybox "$root/bin/"
    chroot "$root" /bin/busybox --install -s /bin
    chmod -R a+rX "$root"
    load_image "$root" 65535 '["sleep", "inf"]' localhost/pause:latest "$toolbox_image"
}

dockerfile_setting() { sed -n "s/^$1 //p" "$repository/Dockerfile"; }

# The same step as the Dockerfile's, and its user and command.
load_epsilon() {
    local root=$state/epsilon
    rm -rf "$root"
    make -C "$repository" --no-print-directory image-root IMAGE_ROOT="$root"
    load_image "$root" "$(dockerfile_setting USER)" "$(dockerfile_setting CMD)" "$@"
}
