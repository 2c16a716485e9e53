//! The audit trail: one JSON line on standard output for each audited operation. It names keys, and never a value.

mod requests;

use std::io::Write;
use std::net::IpAddr;
use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use epsilon_control::access::AuditLevel;
use parking_lot::{Condvar, Mutex};
use ring::hmac;
use serde::Serialize;

pub use requests::{is_flush, record_requests};

use crate::client::Session;
use crate::clock;
use crate::execute::Job;
use crate::invalidate::Order;
use crate::node::Node;

/// Lines beyond this wait for nobody: they are counted and dropped, since a stuck log must not stop the cache.
const MAX_QUEUED_BYTES: usize = 1 << 20;
const SALT_LIFE_MS: u64 = 24 * 3_600_000;
/// A longer key or pattern is cut.
const MAX_TEXT_BYTES: usize = 256;
pub const MAX_CORRELATION_BYTES: usize = 128;

/// Who asked.
#[derive(Clone, Debug, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Actor {
    /// Empty before a login.
    user: String,
    /// A hash of its address.
    #[serde(skip_serializing_if = "Option::is_none")]
    client: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    correlation_id: Option<String>,
}

#[derive(Default)]
pub struct Trail {
    queue: Mutex<Vec<u8>>,
    filled: Condvar,
    /// Held while lines are on their way out, which keeps them in order.
    writing: Mutex<()>,
    writer: OnceLock<()>,
    /// With the day that it is for. It is never written down, so old hashes cannot be tied to addresses.
    salt: Mutex<Option<(u64, hmac::Key)>>,
    pub dropped_lines: AtomicU64,
}

#[derive(Serialize)]
struct Line<'a, D> {
    audit: bool,
    time: String,
    node: u16,
    #[serde(flatten)]
    actor: &'a Actor,
    operation: &'a str,
    result: &'a str,
    #[serde(flatten)]
    details: D,
}

impl Actor {
    pub fn of(session: &Session) -> Self {
        let user = if session.logged_in { session.account.name.clone() } else { String::new() };
        let client = Some(session.node.audit.pseudonym(session.client.address.ip()));
        Self { user, client, correlation_id: session.correlation_id.clone() }
    }

    /// An entry of the cluster's `events`.
    pub fn source(name: &str) -> Self {
        Self { user: format!("events/{name}"), ..Self::default() }
    }
}

pub fn is_correlation_id(id: &[u8]) -> bool {
    (1..=MAX_CORRELATION_BYTES).contains(&id.len()) && id.iter().all(u8::is_ascii_graphic)
}

pub fn records_invalidations(node: &Node) -> bool {
    node.configuration.load().settings.audit >= AuditLevel::Invalidations
}

pub fn record_invalidation(node: &Node, order: &Order, result: &str, count: Option<u64>) {
    if records_invalidations(node) {
        let (kind, target) = match &order.selector.policy {
            Some(policy) if order.selector.target == epsilon_store::Target::All => ("policy", policy.as_bytes()),
            _ => order.selector.target.parts(),
        };
        let details = serde_json::json!({
            "by": kind, "target": text(target), "reason": order.reason, "source": order.source, "count": count,
        });
        record(node, &order.actor, "invalidate", result, details);
    }
}

/// A key's owner knows who is behind a script only if that user is confined.
pub fn record_scripts_flush(node: &Node, job: &Job<'_>) {
    if records_invalidations(node) {
        let user = node.account_of(job).ok().flatten().map(|account| account.name.clone()).unwrap_or_default();
        let details = serde_json::json!({"database": job.database, "source": "script"});
        record(node, &Actor { user, ..Actor::default() }, job.command.name, "ok", details);
    }
}

fn record(node: &Node, actor: &Actor, operation: &str, result: &str, details: impl Serialize) {
    let time = clock::timestamp();
    let line = Line { audit: true, time, node: node.id.ordinal, actor, operation, result, details };
    let mut queue = node.audit.queue.lock();
    if queue.len() > MAX_QUEUED_BYTES {
        node.audit.dropped_lines.fetch_add(1, Relaxed);
        return;
    }
    _ = serde_json::to_writer(&mut *queue, &line);
    queue.push(b'\n');
    node.audit.filled.notify_one();
    node.audit.writer.get_or_init(|| {
        let node = node.shared();
        _ = std::thread::Builder::new().name("audit".to_owned()).spawn(move || node.audit.write_for_ever());
    });
}

/// Bytes that are not UTF-8 are written as `\xNN`.
fn text(bytes: &[u8]) -> String {
    let mut text = String::new();
    for chunk in bytes[..bytes.len().min(MAX_TEXT_BYTES)].utf8_chunks() {
        text.push_str(chunk.valid());
        text.extend(chunk.invalid().escape_ascii().map(char::from));
    }
    if bytes.len() > MAX_TEXT_BYTES { text + "…" } else { text }
}

impl Trail {
    /// Stands for a client's address in the trail and the log.
    pub fn pseudonym(&self, address: IpAddr) -> String {
        let (mut salt, day) = (self.salt.lock(), clock::unix_ms() / SALT_LIFE_MS);
        salt.take_if(|(of_day, _)| *of_day != day);
        let (_, key) = salt.get_or_insert_with(|| {
            (day, hmac::Key::generate(hmac::HMAC_SHA256, &ring::rand::SystemRandom::new()).expect("random numbers"))
        });
        let hash = hmac::sign(key, address.to_canonical().to_string().as_bytes());
        hash.as_ref()[..8].iter().map(|byte| format!("{byte:02x}")).collect()
    }

    pub fn flush(&self) {
        let _writing = self.writing.lock();
        let lines = std::mem::take(&mut *self.queue.lock());
        _ = std::io::stdout().write_all(&lines);
    }

    fn write_for_ever(&self) {
        let mut reported = 0;
        loop {
            self.filled.wait_while(&mut self.queue.lock(), |queue| queue.is_empty());
            self.flush();
            let dropped = self.dropped_lines.load(Relaxed);
            if std::mem::replace(&mut reported, dropped) != dropped {
                tracing::warn!(dropped, "audit lines were dropped: standard output is read too slowly");
            }
        }
    }
}
