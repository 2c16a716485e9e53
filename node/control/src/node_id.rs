//! A node's identity within its cluster.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// The number at the end of a pod's name. It outlives the processes that run under it.
pub type Ordinal = u16;

/// One run of one pod's process. A restarted process draws a new incarnation, and so is a new node.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct NodeId {
    pub ordinal: Ordinal,
    pub incarnation: u64,
}

#[derive(Debug, thiserror::Error)]
#[error("{0:?} is not a node id such as 2.9f3a")]
pub struct InvalidNodeId(String);

impl fmt::Display for NodeId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}.{:x}", self.ordinal, self.incarnation)
    }
}

impl fmt::Debug for NodeId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, formatter)
    }
}

impl FromStr for NodeId {
    type Err = InvalidNodeId;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parse = || {
            let (ordinal, incarnation) = text.split_once('.')?;
            Some(Self { ordinal: ordinal.parse().ok()?, incarnation: u64::from_str_radix(incarnation, 16).ok()? })
        };
        parse().ok_or_else(|| InvalidNodeId(text.to_owned()))
    }
}

impl From<NodeId> for String {
    fn from(id: NodeId) -> Self {
        id.to_string()
    }
}

impl TryFrom<String> for NodeId {
    type Error = InvalidNodeId;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}
