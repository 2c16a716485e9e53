# shellcheck shell=bash
# Each node gets a cgroup of its own, below the caller's.

# Makes the cgroup that this process started in look like the root, on cgroup v1 and v2 alike.
remount_cgroups() {
    local mounts kind folder options
    mounts=$(findmnt -rn -t cgroup,cgroup2 -o FSTYPE,TARGET,FS-OPTIONS)
    while read -r kind folder options; do
        umount -l "$folder"
        mount -t "$kind" -o "$options" cgroup "$folder"
    done <<<"$mounts"
}

# Moves this process into the child cgroup $1 of every hierarchy.
enter_cgroup() {
    local folder setting
    for folder in $(findmnt -rn -t cgroup,cgroup2 -o TARGET); do
        mkdir -p "$folder/$1"
        for setting in cpuset.cpus cpuset.mems; do
            [[ ! -e $folder/$setting ]] || cat "$folder/$setting" >"$folder/$1/$setting"
        done
        echo 0 >"$folder/$1/cgroup.procs"
    done
}

remove_cgroups() {
    local folder
    for folder in $(findmnt -rn -t cgroup,cgroup2 -o TARGET); do
        find "$folder" -depth -type d -path "$folder/$cgroup_prefix*" -delete || return
    done
}
