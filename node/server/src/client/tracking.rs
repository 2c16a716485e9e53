//! Client-side caching: which of this node's clients have read which keys, and how they are told of a change. The
//! owners know only that this node has read a key; see `stale_copies`.

use std::collections::BTreeSet;
use std::sync::Arc;

use epsilon_commands::{Flags, Keys};
use epsilon_resp::Protocol;
use indexmap::IndexMap;
use parking_lot::Mutex;

use super::{Client, Session, home_of};
use crate::accounts::Tenant;
use crate::bus::Message;
use crate::execute::{Asker, Job};
use crate::node::Node;

/// The table may take one part in so many of the node's memory.
const MEMORY_SHARE: usize = 64;
const KEY_OVERHEAD_BYTES: usize = 160;
const READER_BYTES: usize = 16;

/// The options of `CLIENT TRACKING ON`.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Tracking {
    pub mode: Mode,
    pub no_loop: bool,
    pub redirect: Option<u64>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Mode {
    #[default]
    EveryRead,
    OptIn,
    OptOut,
    Broadcast,
}

#[derive(Default)]
pub struct TrackedKeys(Mutex<Table>);

#[derive(Default)]
struct Table {
    readers: IndexMap<Box<[u8]>, BTreeSet<u64>>,
    bytes: usize,
}

impl TrackedKeys {
    pub fn count(&self) -> usize {
        self.0.lock().readers.len()
    }

    /// Makes room by invalidating other keys early.
    fn note(&self, node: &Node, key: &[u8], client: u64) {
        let mut table = self.0.lock();
        table.bytes += match table.readers.get_mut(key) {
            Some(readers) => usize::from(readers.insert(client)) * READER_BYTES,
            None => {
                table.readers.insert(key.into(), [client].into());
                key.len() + KEY_OVERHEAD_BYTES + READER_BYTES
            }
        };
        while table.bytes > node.configuration.load().share_bytes(MEMORY_SHARE) {
            let victim = table.readers.get_index(fastrand::usize(..table.readers.len())).map(|(key, _)| key.clone());
            let victim = victim.unwrap_or_default();
            tell_each(node, table.take(&victim), &victim, 0);
        }
    }
}

impl Table {
    fn take(&mut self, key: &[u8]) -> Vec<u64> {
        let Some(readers) = self.readers.swap_remove(key) else { return Vec::new() };
        self.bytes -= key.len() + KEY_OVERHEAD_BYTES + readers.len() * READER_BYTES;
        readers.into_iter().collect()
    }
}

impl Session {
    /// Notes the keys that a job is about to read, and returns what their owner must know.
    pub fn track(&self, job: &Job<'_>, caching_was_said: bool) -> Asker {
        let Some(Tracking { mode, no_loop, .. }) = self.tracking else { return job.asker };
        let reads = job.command.flags.contains(Flags::READONLY) || job.command.keys == Keys::Script;
        let is_cached = reads
            && match mode {
                Mode::EveryRead => true,
                Mode::OptIn => caching_was_said,
                Mode::OptOut => !caching_was_said,
                Mode::Broadcast => false,
            };
        for at in job.command.key_positions(job.request).take_while(|_| is_cached) {
            self.node.tracked_keys.note(&self.node, job.request.arg(at), self.client.id);
        }
        Asker {
            reader: is_cached.then_some(self.node.id.ordinal),
            quiet_client: if no_loop { self.client.id } else { 0 },
            ..job.asker
        }
    }
}

pub fn invalidate(node: &Node, key: &[u8], was_read: bool, quiet_client: u64) {
    let clients = if was_read { node.tracked_keys.0.lock().take(key) } else { node.topics.local_prefix_followers(key) };
    tell_each(node, clients, key, quiet_client);
}

pub fn invalidate_all(node: &Node) {
    *node.tracked_keys.0.lock() = Table::default();
    for client in node.clients.list() {
        tell(node, &client, None);
        if client.profile.lock().is_remote_target {
            post(node, &client, None);
        }
    }
}

/// A client of another node redirects to this one, which must then also hear when that node is lost.
pub fn accept_redirect(node: &Node, target: u64, tenant: Tenant) -> bool {
    redirect_target(node, target, tenant).map(|client| client.profile.lock().is_remote_target = true).is_some()
}

/// To a confined user, no connection exists but its own.
pub fn redirect_target(node: &Node, target: u64, tenant: Tenant) -> Option<Arc<Client>> {
    node.clients.get(target).filter(|client| tenant == 0 || client.account().is_some_and(|it| it.tenant == tenant))
}

pub fn tell_target(node: &Node, tracker: u64, target: u64, key: Option<&[u8]>) {
    match node.clients.get(target) {
        Some(client) => post(node, &client, key),
        None if home_of(tracker) == node.id.ordinal => report_broken_redirect(node, tracker),
        None => _ = node.bus.send(home_of(tracker), &Message::RedirectBroken { tracker }),
    }
}

pub fn report_broken_redirect(node: &Node, tracker: u64) {
    let Some(client) = node.clients.get(tracker) else { return };
    client.post(node, |profile, mail| {
        if let (Some(Tracking { redirect: Some(target), .. }), Protocol::Resp3) = (profile.tracking, profile.protocol) {
            mail.push(2);
            mail.bulk(b"tracking-redir-broken");
            mail.integer(target as i64);
        }
    });
}

fn tell_each(node: &Node, clients: Vec<u64>, key: &[u8], quiet_client: u64) {
    let clients = clients.into_iter().filter(|&id| id != quiet_client).filter_map(|id| node.clients.get(id));
    clients.for_each(|client| tell(node, &client, Some(key)));
}

fn tell(node: &Node, client: &Client, key: Option<&[u8]>) {
    let (Some(Tracking { redirect, .. }), tracker) = ({ client.profile.lock().tracking }, client.id) else { return };
    match redirect {
        _ if key.zip(client.account()).is_some_and(|(key, account)| !account.allows(key)) => {}
        None => post(node, client, key),
        Some(target) => {
            if !node.bus.send(home_of(target), &Message::Redirected { tracker, target, key }) {
                tell_target(node, tracker, target, key);
            }
        }
    }
}

/// RESP2 has no pushes, so there it goes only to a subscriber, as a message.
fn post(node: &Node, client: &Client, key: Option<&[u8]>) {
    client.post(node, |profile, mail| {
        let head: &[&str] = match profile.protocol {
            _ if key.zip(profile.account.as_ref()).is_some_and(|(key, account)| !account.allows(key)) => return,
            Protocol::Resp3 => &["invalidate"],
            Protocol::Resp2 if profile.is_subscriber() => &["message", "__redis__:invalidate"],
            Protocol::Resp2 => return,
        };
        mail.push(head.len() + 1);
        head.iter().for_each(|part| mail.bulk(part.as_bytes()));
        key.inspect(|_| mail.array(1));
        mail.bulk_or_null(key);
    });
}
