//! Tests of the `epsilon-node` program, as real processes on loopback. `harness` starts them, alone or as a cluster.

#[allow(dead_code, unused_imports, reason = "not every part has a test that uses it yet")]
mod harness;

mod forwarding;
mod protocol;
