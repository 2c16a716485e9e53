//! The stream between the operator and one node: map and settings down, reports up.

use std::net::SocketAddr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::access::{AuditLevel, User};
use crate::events::EventSource;
use crate::report::Report;
use crate::{NodeId, PartitionMap, Policy};

/// The version of everything spoken on the internal port. It changes only when an older program would misread a
/// newer one; adding a field or a message does not change it.
pub const PROTOCOL_VERSION: u32 = 1;

/// The first frame on a connection to the internal port, from the side that dialled.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Hello {
    pub version: u32,
    pub purpose: Purpose,
}

/// A peer names the node that it means to reach, since an address is never an identity.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Purpose {
    Control,
    Replication {
        from: NodeId,
        to: NodeId,
    },
    Forwarding {
        from: NodeId,
        to: NodeId,
    },
    /// What is neither a request nor a copy, such as published messages, invalidations and loaded scripts.
    Bus {
        from: NodeId,
        to: NodeId,
    },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "type", content = "body")]
pub enum ToNode {
    Map(Arc<PartitionMap>),
    Settings(Arc<Settings>),
    /// Asks for a report. Sent several times in each `failover.after`, so it is also how each side knows that the
    /// other is there. It echoes the clock of the latest report on this connection, or 0 before the first.
    Poll {
        report_clock_ms: u64,
    },
    /// The cluster is going away: a node that is told to stop need not wait to hand anything off.
    Dismiss,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "type", content = "body")]
#[expect(clippy::large_enum_variant, reason = "all but a connection's first message are the large one")]
pub enum ToOperator {
    /// The answer to [`Hello`].
    Welcome(Welcome),
    /// The answer to a poll, and sent unasked when the node has something new to signal.
    Report(Report),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Welcome {
    pub id: NodeId,
    /// Where peers reach this node's internal port.
    pub address: SocketAddr,
    /// The map that the node serves under. A lost map is rebuilt from these.
    pub map: Option<Arc<PartitionMap>>,
}

/// Everything about a node that changes without a restart.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Settings {
    /// Names this content; a node reports the one that it has applied.
    pub fingerprint: u64,
    /// The container's memory limit. `None`: the one that the node started with.
    pub memory_bytes: Option<u64>,
    /// The size of the node's volume, if it has one. `None`: the one that the node started with.
    pub disk_bytes: Option<u64>,
    /// `None`: a twentieth of the node's memory.
    pub l1_bytes: Option<u64>,
    pub l1_max_entries: u64,
    pub copy_bytes_per_second: u64,
    pub failover_after_ms: u64,
    /// The default user's password. `None`: clients need not log in.
    pub password: Option<Password>,
    /// It logs in too, for a while after `password` has replaced it.
    pub previous_password: Option<Password>,
    pub users: Vec<User>,
    pub audit: AuditLevel,
    pub events: Vec<EventSource>,
    pub policies: Vec<Policy>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            fingerprint: 0,
            memory_bytes: None,
            disk_bytes: None,
            l1_bytes: None,
            l1_max_entries: 100_000,
            copy_bytes_per_second: 100 << 20,
            failover_after_ms: 2000,
            password: None,
            previous_password: None,
            users: Vec::new(),
            audit: AuditLevel::default(),
            events: Vec::new(),
            policies: Vec::new(),
        }
    }
}

/// Text that `Debug` does not show.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Password(pub String);

impl std::fmt::Debug for Password {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("Password(..)")
    }
}
