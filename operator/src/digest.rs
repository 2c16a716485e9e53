//! Short hashes of Kubernetes objects, for annotations, names and status.

use ring::digest::{SHA256, digest};
use serde::Serialize;

/// The same across processes and releases: a change in this function would restart every cache pod.
pub fn short_digest(content: &impl Serialize) -> String {
    let mut json = serde_json::to_value(content).expect("Kubernetes objects are JSON");
    json.sort_all_objects();
    hex(&digest(&SHA256, json.to_string().as_bytes()).as_ref()[..8])
}

pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_digest_is_sha_256_of_sorted_json() {
        assert_eq!(short_digest(&serde_json::json!({"b": 2, "a": 1})), "43258cff783fe703");
    }
}
