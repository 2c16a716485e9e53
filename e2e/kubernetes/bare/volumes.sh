# shellcheck shell=bash
# The default StorageClass and its volumes.

# Volumes are folders on the nodes, made ahead: there is no provisioner, and a used one is not used again.
volumes() {
    local n i
    cat <<EOF
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata: {name: local, annotations: {storageclass.kubernetes.io/is-default-class: "true"}}
provisioner: kubernetes.io/no-provisioner
volumeBindingMode: WaitForFirstConsumer
allowVolumeExpansion: true
EOF
    for n in "${nodes[@]}"; do
        for i in $(seq 50); do
            mkdir -p "$state/node$n/volumes/$i"
            cat <<EOF
---
apiVersion: v1
kind: PersistentVolume
metadata: {name: node$n-$i}
spec:
  storageClassName: local
  capacity: {storage: 100Gi}
  accessModes: [ReadWriteOnce]
  local: {path: $state/node$n/volumes/$i}
  nodeAffinity:
    required: {nodeSelectorTerms: [{matchExpressions: [{key: kubernetes.io/hostname, operator: In, values: [node$n]}]}]}
EOF
        done
    done
}
