//! Who in the cluster subscribes to what.
//!
//! Every node knows how many subscribers each topic has on each other node. So a message goes only where it is wanted,
//! and `PUBLISH` and `PUBSUB` answer for the whole cluster without asking.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use epsilon_commands::{CommandError, Event, glob_matches};
use epsilon_control::NodeId;
use parking_lot::RwLock;
use smallvec::SmallVec;

use crate::bus::{Message, Ordinal};
use crate::client::Client;
use crate::node::Node;
use crate::shard::Attention;

/// The subscriptions of a node's own clients may take one part in so many of its memory.
const MEMORY_SHARE: usize = 64;
const SUBSCRIPTION_OVERHEAD_BYTES: usize = 128;

/// Its number crosses the bus.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Channel = 0,
    Pattern = 1,
    ShardChannel = 2,
    /// Of `CLIENT TRACKING … BCAST`.
    Prefix = 3,
}

pub struct Topics {
    tables: RwLock<Tables>,
    attention: Arc<Attention>,
}

#[derive(Default)]
struct Tables {
    by_kind: [HashMap<Box<[u8]>, Audience>; Kind::ALL.len()],
    local_bytes: usize,
}

#[derive(Default)]
struct Audience {
    local: BTreeMap<u64, Arc<Client>>,
    remote: BTreeMap<NodeId, u64>,
}

pub type Ordinals = SmallVec<[Ordinal; 8]>;

impl Kind {
    pub const ALL: [Self; 4] = [Self::Channel, Self::Pattern, Self::ShardChannel, Self::Prefix];
}

impl Topics {
    pub fn new(attention: Arc<Attention>) -> Self {
        Self { tables: RwLock::default(), attention }
    }

    /// The client must not subscribe to it already.
    pub fn subscribe(&self, node: &Node, kind: Kind, name: &[u8], client: &Arc<Client>) -> Result<(), CommandError> {
        let (mut tables, bytes) = (self.tables.write(), name.len() + SUBSCRIPTION_OVERHEAD_BYTES);
        if tables.local_bytes + bytes > node.configuration.load().share_bytes(MEMORY_SHARE) {
            return Err(CommandError::Invalid("this node has no room for more subscriptions"));
        }
        tables.local_bytes += bytes;
        self.edit(&mut tables, kind, name, |audience| {
            audience.local.insert(client.id, client.clone());
            node.bus.broadcast(&audience.interest(kind, name));
        });
        Ok(())
    }

    /// Once this returns, the client gets no more of the topic's messages.
    pub fn unsubscribe(&self, node: &Node, kind: Kind, name: &[u8], client: &Client) {
        let mut tables = self.tables.write();
        tables.local_bytes -= name.len() + SUBSCRIPTION_OVERHEAD_BYTES;
        self.edit(&mut tables, kind, name, |audience| {
            audience.local.remove(&client.id);
            node.bus.broadcast(&audience.interest(kind, name));
        });
    }

    pub fn note_interest(&self, peer: NodeId, kind: Kind, name: &[u8], clients: u64) {
        self.edit(&mut self.tables.write(), kind, name, |audience| {
            _ = if clients == 0 { audience.remote.remove(&peer) } else { audience.remote.insert(peer, clients) };
        });
    }

    pub fn forget_peer(&self, peer: NodeId) {
        let mut tables = self.tables.write();
        for table in &mut tables.by_kind {
            table.retain(|_, audience| audience.remote.remove(&peer).is_none() || audience.size() > 0);
        }
        self.attention.set_follows_prefixes(!tables.of(Kind::Prefix).is_empty());
    }

    /// All that a peer must know of this node's subscribers.
    pub fn describe(&self, tell: &mut impl FnMut(Message<'_>)) {
        let tables = self.tables.read();
        for kind in Kind::ALL {
            let subscribed = tables.of(kind).iter().filter(|(_, audience)| !audience.local.is_empty());
            subscribed.for_each(|(name, audience)| tell(audience.interest(kind, name)));
        }
    }

    /// `kind` is that of the channel. Returns how many subscribers it is sent to.
    pub fn publish(&self, node: &Node, kind: Kind, channel: &[u8], payload: &[u8]) -> u64 {
        let (mut receivers, mut peers) = (0, Ordinals::new());
        for (pattern, audience) in self.tables.read().audiences(kind, channel) {
            audience.post(node, kind, pattern, channel, payload);
            audience.add_peers_to(&mut peers);
            receivers += audience.size();
        }
        peers.into_iter().for_each(|peer| _ = node.bus.send(peer, &Message::Publish { kind, channel, payload }));
        receivers
    }

    /// Passes on what a peer published.
    pub fn deliver(&self, node: &Node, kind: Kind, channel: &[u8], payload: &[u8]) {
        let tables = self.tables.read();
        tables
            .audiences(kind, channel)
            .for_each(|(pattern, audience)| audience.post(node, kind, pattern, channel, payload));
    }

    /// Publishes a keyspace notification, if `notify-keyspace-events` asks for it.
    pub fn notify(&self, node: &Node, database: u8, key: &[u8], event: Event) {
        let (classes, name) = (self.attention.event_classes(), event.name.as_bytes());
        for (wanted, space, subject, payload) in
            [(classes.by_key(), "keyspace", key, name), (classes.by_event(), "keyevent", name, key)]
        {
            if wanted && classes.includes(event) {
                let channel = [format!("__{space}@{database}__:").as_bytes(), subject].concat();
                self.publish(node, Kind::Channel, &channel, payload);
            }
        }
    }

    /// Adds the nodes, this one included, on which some client follows a prefix of the key.
    pub fn add_prefix_followers(&self, node: &Node, key: &[u8], nodes: &mut Ordinals) {
        for audience in self.tables.read().prefixes_of(key) {
            audience.add_peers_to(nodes);
            if !audience.local.is_empty() && !nodes.contains(&node.id.ordinal) {
                nodes.push(node.id.ordinal);
            }
        }
    }

    pub fn local_prefix_followers(&self, key: &[u8]) -> Vec<u64> {
        self.tables.read().prefixes_of(key).flat_map(|audience| audience.local.keys().copied()).collect()
    }

    pub fn names(&self, kind: Kind) -> Vec<Box<[u8]>> {
        self.tables.read().of(kind).keys().cloned().collect()
    }

    pub fn count(&self, kind: Kind) -> usize {
        self.tables.read().of(kind).len()
    }

    pub fn subscribers(&self, kind: Kind, name: &[u8]) -> u64 {
        self.tables.read().of(kind).get(name).map_or(0, Audience::size)
    }

    fn edit(&self, tables: &mut Tables, kind: Kind, name: &[u8], change: impl FnOnce(&mut Audience)) {
        let table = &mut tables.by_kind[kind as usize];
        let audience = table.entry(name.into()).or_default();
        change(audience);
        if audience.size() == 0 {
            table.remove(name);
        }
        if kind == Kind::Prefix {
            self.attention.set_follows_prefixes(!table.is_empty());
        }
    }
}

impl Tables {
    fn of(&self, kind: Kind) -> &HashMap<Box<[u8]>, Audience> {
        &self.by_kind[kind as usize]
    }

    /// Each with the pattern by which it matches.
    fn audiences(&self, kind: Kind, channel: &[u8]) -> impl Iterator<Item = (Option<&[u8]>, &Audience)> {
        let patterns = self.of(Kind::Pattern).iter().take_while(move |_| kind == Kind::Channel);
        let matching = patterns.filter(move |(pattern, _)| glob_matches(pattern, channel));
        let exact = self.of(kind).get(channel).map(|audience| (None, audience));
        exact.into_iter().chain(matching.map(|(pattern, audience)| (Some(&**pattern), audience)))
    }

    fn prefixes_of(&self, key: &[u8]) -> impl Iterator<Item = &Audience> {
        self.of(Kind::Prefix).iter().filter(move |(prefix, _)| key.starts_with(prefix)).map(|(_, audience)| audience)
    }
}

impl Audience {
    fn size(&self) -> u64 {
        self.local.len() as u64 + self.remote.values().sum::<u64>()
    }

    fn interest<'a>(&self, kind: Kind, name: &'a [u8]) -> Message<'a> {
        Message::Interest { kind, name, clients: self.local.len() as u64 }
    }

    fn add_peers_to(&self, peers: &mut Ordinals) {
        for peer in self.remote.keys() {
            if !peers.contains(&peer.ordinal) {
                peers.push(peer.ordinal);
            }
        }
    }

    fn post(&self, node: &Node, kind: Kind, pattern: Option<&[u8]>, channel: &[u8], payload: &[u8]) {
        let parts: &[&[u8]] = match pattern {
            Some(pattern) => &[b"pmessage", pattern, channel, payload],
            None if kind == Kind::ShardChannel => &[b"smessage", channel, payload],
            None => &[b"message", channel, payload],
        };
        for client in self.local.values() {
            client.post(node, |profile, mail| {
                if profile.account.as_ref().is_some_and(|account| account.may_hear(channel, payload)) {
                    mail.push(parts.len());
                    parts.iter().for_each(|part| mail.bulk(part));
                }
            });
        }
    }
}
