//! The rows of a CSV or JSON Lines file.

use epsilon_origin::file::Rows;

use super::leases::{self, Lease};
use crate::batches::{Batches, Fate, Filler, Key};
use crate::failure::Failure;
use crate::server::{Server, command};

struct FromTable {
    rows: Rows,
    prefix_bytes: usize,
}

pub async fn load(mut batches: Batches<'_>, rows: Rows) -> Result<(), Failure> {
    let prefix = &batches.plan.prefixes[0];
    let keys: Vec<Key> = rows.iter().map(|(id, _)| format!("{prefix}{id}").into_bytes()).collect();
    batches.progress.expect(keys.len());
    batches.load(&keys, &mut FromTable { rows, prefix_bytes: prefix.len() }).await
}

impl Filler for FromTable {
    const IS_CAPPED: bool = false;

    async fn fill(&mut self, cache: &mut Server, keys: &[Key], is_retry: bool) -> Result<Vec<Fate>, Failure> {
        let content_type = self.rows.content_type().map(|name| ("TYPE", name));
        let write = |Lease { key, token }: &Lease| {
            let value = self.rows.get(&key[self.prefix_bytes..]).ok_or(Fate::Dropped)?;
            Ok(command("EPSILON.SET", (key, value, "LEASE", token, content_type)))
        };
        leases::fill(cache, keys, is_retry, async |leases| Ok(leases.iter().map(write).collect())).await
    }
}
