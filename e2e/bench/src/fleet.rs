//! The servers that one load is put on, and which of them gets each request. The CPU time of all of them counts.

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use epsilon_control::slot::slot_of;

use crate::protocol::key;
use crate::server::{PATIENCE, Server};

/// Servers that take under a twentieth of this in CPU time while it passes have nothing left to do.
const REST: Duration = Duration::from_millis(20);

#[derive(Clone, Copy)]
pub struct Fleet<'a> {
    pub servers: &'a [Server],
    pub routing: Routing<'a>,
}

#[derive(Clone, Copy)]
pub enum Routing<'a> {
    /// As with a primary and its replicas.
    First,
    /// As through a Service: any server gets any key.
    Any,
    /// As from a cluster-aware client. By slot, the position of its server.
    Owner(&'a [usize]),
}

impl<'a> From<&'a Server> for Fleet<'a> {
    fn from(server: &'a Server) -> Self {
        Self { servers: std::slice::from_ref(server), routing: Routing::First }
    }
}

impl Fleet<'_> {
    /// Those that clients connect to.
    pub fn entrances(&self) -> &[Server] {
        if let Routing::First = self.routing { &self.servers[..1] } else { self.servers }
    }

    /// Whether the server at this position may be asked for the key with this number.
    pub fn takes(&self, entrance: usize, number: u64) -> bool {
        let Routing::Owner(owners) = self.routing else { return true };
        owners[usize::from(slot_of(&key(number)))] == entrance
    }

    /// A replica works on after the last reply, so several servers are first left to come to rest.
    pub fn cpu_time(&self) -> Result<Duration> {
        let read = || self.servers.iter().map(Server::cpu_time).sum::<Result<Duration>>();
        let (start, mut total) = (Instant::now(), read()?);
        while self.servers.len() > 1 {
            sleep(REST);
            let before = std::mem::replace(&mut total, read()?);
            if total.saturating_sub(before) < REST / 20 {
                break;
            }
            ensure!(start.elapsed() < PATIENCE, "the servers are still busy {PATIENCE:?} after the last request");
        }
        Ok(total)
    }

    pub fn last_words(&self) -> String {
        self.servers.iter().map(Server::last_words).collect::<Vec<_>>().join("\n")
    }
}
