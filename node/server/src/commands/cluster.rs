//! `CLUSTER`: the partition map in the terms of Redis Cluster. Every node is a master of the slots that it leads, and
//! none is shown as a replica, since replicas take no reads. A primary that has gone silent is left out, in favour of a
//! node that can hold its requests until the failover.

use std::fmt::Write;
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::sync::atomic::Ordering::Relaxed;

use epsilon_commands::{CommandError, Keyword, write_help};
use epsilon_control::slot::{SLOT_COUNT, slot_of};
use epsilon_control::{Assignment, Epoch, MemberState, NodeId};
use epsilon_resp::{Reply, Request, parse_integer};

use super::{Outcome, keyspace};
use crate::client::{Port, Session};
use crate::node::Node;

struct Master {
    id: NodeId,
    ip: IpAddr,
    failed: bool,
    slots: Vec<RangeInclusive<u16>>,
}

struct Topology {
    me: NodeId,
    epoch: Epoch,
    port: u16,
    masters: Vec<Master>,
}

pub async fn run(request: Request<'_>, session: &Session, reply: &mut Reply) -> Outcome {
    require_cluster_port(session)?;
    match (&*Keyword::new(request.arg(1)), request.len()) {
        (b"myid" | b"myshardid", 2) => reply.bulk(redis_id(session.node.id).as_bytes()),
        (b"keyslot", 3) => reply.integer(slot_of(request.arg(2)).into()),
        (b"countkeysinslot", 3) => keyspace::keys_in_slot(slot(request.arg(2))?, None, session, reply).await?,
        (b"getkeysinslot", 4) => {
            let limit = parse_integer(request.arg(3)).and_then(|limit| usize::try_from(limit).ok());
            let limit = limit.ok_or(CommandError::Invalid("Invalid number of keys"))?;
            keyspace::keys_in_slot(slot(request.arg(2))?, Some(limit), session, reply).await?;
        }
        (b"replicas" | b"slaves", 3) => reply.array(0),
        (b"help", 2) => write_help(
            &[
                "CLUSTER INFO|MYID|MYSHARDID|NODES|SHARDS|SLOTS",
                "CLUSTER KEYSLOT key",
                "CLUSTER COUNTKEYSINSLOT slot",
                "CLUSTER GETKEYSINSLOT slot count",
                "CLUSTER REPLICAS id",
            ],
            reply,
        ),
        (b"info", 2) => Topology::of(session).info(reply),
        (b"nodes", 2) => Topology::of(session).nodes(reply),
        (b"slots", 2) => Topology::of(session).slots(reply),
        (b"shards", 2) => Topology::of(session).shards(reply),
        _ => return Err(CommandError::unknown_subcommand("cluster", request.arg(1))),
    }
    Ok(())
}

fn slot(argument: &[u8]) -> Result<u16, CommandError> {
    let slot = parse_integer(argument).and_then(|slot| u16::try_from(slot).ok());
    slot.filter(|&slot| slot < SLOT_COUNT).ok_or(CommandError::Invalid("Invalid slot"))
}

/// `READONLY`, `READWRITE` and `ASKING`, which cluster clients send whether or not they will need them.
pub fn acknowledge(session: &Session, reply: &mut Reply) -> Outcome {
    require_cluster_port(session)?;
    reply.ok();
    Ok(())
}

/// Forty hexadecimal digits.
pub fn redis_id(id: NodeId) -> String {
    format!("{:016x}{:024x}", id.incarnation, id.ordinal)
}

fn require_cluster_port(session: &Session) -> Outcome {
    match session.port {
        Port::Cluster => Ok(()),
        Port::Plain => Err(CommandError::Invalid("This instance has cluster support disabled")),
    }
}

/// A client that is refused a connection asks for the slots, and gives up within a few tries if it gets the same address.
/// A copy that still hears the primary redirects to it, so a wrong guess costs only a hop.
fn master_of(assignment: &Assignment, node: &Node) -> Option<NodeId> {
    let (is_in_touch, _) = node.peers.leases();
    let answers = |&id: &NodeId| if id == node.id { is_in_touch } else { node.peers.responsive(id).is_some() };
    assignment.synced_copies().find(answers).or(assignment.primary)
}

impl Topology {
    fn of(session: &Session) -> Self {
        let (node, map) = (&session.node, session.node.map.load());
        node.directions.fetch_add(1, Relaxed);
        let master = |member: &epsilon_control::Member| Master {
            id: member.id,
            // A node that runs alone announces nothing, so a client is sent back to where it came in.
            ip: if node.addresses.internal.is_some() { member.address.ip() } else { session.client.local_address.ip() },
            failed: member.state == MemberState::Absent,
            slots: Vec::new(),
        };
        let mut masters: Vec<_> = map.members.iter().map(master).collect();
        for (partition, assignment) in map.assignments() {
            let id = master_of(assignment, node);
            let Some(master) = masters.iter_mut().find(|master| Some(master.id) == id) else { continue };
            let slots = node.layout.partitioning.slots(partition);
            match master.slots.last_mut().filter(|last| last.end() + 1 == *slots.start()) {
                Some(last) => *last = *last.start()..=*slots.end(),
                None => master.slots.push(slots),
            }
        }
        masters.retain(|master| !master.slots.is_empty() || master.id == node.id);
        Self { me: node.id, epoch: map.epoch, port: node.addresses.cluster.port(), masters }
    }

    fn info(&self, reply: &mut Reply) {
        let count = |failed: bool| -> usize {
            self.masters
                .iter()
                .filter(|master| master.failed == failed)
                .flat_map(|master| &master.slots)
                .map(|slots| slots.len())
                .sum()
        };
        let (ok, failed, epoch) = (count(false), count(true), self.epoch);
        reply.verbatim(&format!(
            "cluster_state:{}\r\ncluster_slots_assigned:{}\r\ncluster_slots_ok:{ok}\r\ncluster_slots_pfail:0\r\n\
             cluster_slots_fail:{failed}\r\ncluster_known_nodes:{}\r\ncluster_size:{}\r\n\
             cluster_current_epoch:{epoch}\r\ncluster_my_epoch:{epoch}\r\n",
            if ok == usize::from(SLOT_COUNT) { "ok" } else { "fail" },
            ok + failed,
            self.masters.len(),
            self.masters.iter().filter(|master| !master.slots.is_empty()).count(),
        ));
    }

    fn nodes(&self, reply: &mut Reply) {
        let mut text = String::new();
        for Master { id, ip, failed, slots } in &self.masters {
            let myself = if *id == self.me { "myself," } else { "" };
            let (flags, link) = if *failed { ("master,fail", "disconnected") } else { ("master", "connected") };
            _ = write!(text, "{} {ip}:{}@0 {myself}{flags} - 0 0 {} {link}", redis_id(*id), self.port, self.epoch);
            slots.iter().for_each(|slots| _ = write!(text, " {}-{}", slots.start(), slots.end()));
            text.push('\n');
        }
        reply.verbatim(&text);
    }

    fn slots(&self, reply: &mut Reply) {
        let mut runs: Vec<_> =
            self.masters.iter().flat_map(|master| master.slots.iter().map(move |run| (run, master))).collect();
        runs.sort_by_key(|(run, _)| run.start());
        reply.array(runs.len());
        for (run, master) in runs {
            reply.array(3);
            write_bounds(run, reply);
            reply.array(4);
            reply.bulk(master.ip.to_string().as_bytes());
            reply.integer(self.port.into());
            reply.bulk(redis_id(master.id).as_bytes());
            reply.map(0);
        }
    }

    fn shards(&self, reply: &mut Reply) {
        reply.array(self.masters.len());
        for master in &self.masters {
            reply.map(2);
            reply.bulk(b"slots");
            reply.array(2 * master.slots.len());
            master.slots.iter().for_each(|run| write_bounds(run, reply));
            reply.bulk(b"nodes");
            reply.array(1);
            reply.map(7);
            let (id, ip, health) =
                (redis_id(master.id), master.ip.to_string(), if master.failed { "fail" } else { "online" });
            for text in ["id", &id, "ip", &ip, "endpoint", &ip, "role", "master", "health", health, "port"] {
                reply.bulk(text.as_bytes());
            }
            reply.integer(self.port.into());
            reply.bulk(b"replication-offset");
            reply.integer(0);
        }
    }
}

fn write_bounds(slots: &RangeInclusive<u16>, reply: &mut Reply) {
    reply.integer((*slots.start()).into());
    reply.integer((*slots.end()).into());
}
