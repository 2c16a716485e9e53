//! Tests of the `epsilon-node` program, as real processes on loopback. `harness` starts them, alone or as a cluster.

mod harness;

mod audit;
mod clients;
mod compatibility;
mod described;
mod disk;
mod disk_cluster;
mod disk_deltas;
mod disk_encryption;
mod disk_faults;
mod failover;
mod forwarding;
mod hot_keys;
mod http;
mod http_limits;
mod invalidation;
mod limit;
mod login;
mod memory;
mod network;
mod origins;
mod policies;
mod process;
mod protocol;
mod pubsub;
mod replication;
mod scaling;
mod scripts;
mod tenants;
mod tls;
mod tools;
mod tracking;
mod transactions;
mod transcript;
mod warm;
