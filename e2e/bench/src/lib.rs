//! Benchmarks that run Epsilon beside its peers.
