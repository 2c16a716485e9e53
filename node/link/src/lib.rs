//! Mutual TLS and framing on the internal port.
