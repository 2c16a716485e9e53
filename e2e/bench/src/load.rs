//! The load generator. Each connection sends a batch, checks the replies byte for byte, and sends the next.

#[cfg(test)]
mod tests;

use std::io::{ErrorKind, Read, Write};
use std::net::SocketAddr;
use std::ops::Range;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use mio::net::TcpStream;
use mio::{Events, Interest, Poll, Token};

use crate::fleet::Fleet;
use crate::protocol::{Batch, Protocol};
use crate::server::PATIENCE;

pub const CONNECTIONS: usize = 50;
const READ_BUFFER_BYTES: usize = 256 << 10;

#[derive(Clone, Copy)]
pub struct Load {
    pub operation: Operation,
    pub value_bytes: usize,
    /// Requests in a batch.
    pub pipeline: usize,
    pub connections: usize,
}

#[derive(Clone, Copy)]
pub enum Operation {
    Get { keys: usize },
    Set { expiry_unix_seconds: Option<u64> },
}

pub struct Outcome {
    requests: u64,
    server_cpu_time: Duration,
    time: Duration,
    /// Of each batch, in rising order.
    latencies: Vec<Duration>,
}

impl Outcome {
    pub fn requests_per_cpu_second(&self) -> f64 {
        self.requests as f64 / self.server_cpu_time.as_secs_f64()
    }

    pub fn requests_per_second(&self) -> f64 {
        self.requests as f64 / self.time.as_secs_f64()
    }

    /// The time within which `share` of the batches were answered.
    pub fn latency(&self, share: f64) -> Duration {
        percentile(&self.latencies, share)
    }
}

/// The time that `share` of `rising` do not exceed.
pub fn percentile(rising: &[Duration], share: f64) -> Duration {
    let rank = (rising.len() as f64 * share).ceil() as usize;
    rising.get(rank.saturating_sub(1)).copied().unwrap_or_default()
}

impl Load {
    /// Uses each of `keys` in order: once, or once at each server that takes it.
    pub fn sweep<'a>(&self, fleet: impl Into<Fleet<'a>>, keys: Range<u64>) -> Result<Outcome> {
        let fleet = fleet.into();
        let mut unused = vec![keys; fleet.entrances().len()];
        let next_key = |entrance: usize, _| unused[entrance].find(|&key| fleet.takes(entrance, key));
        self.connect(fleet)
            .and_then(|mut driver| self.measure(&mut driver, fleet, next_key))
            .with_context(|| fleet.last_words())
    }

    /// Uses keys drawn evenly from `keys` for `time`, after a tenth as long to set up connections and fill the caches.
    pub fn sustain<'a>(&self, fleet: impl Into<Fleet<'a>>, keys: Range<u64>, time: Duration) -> Result<Outcome> {
        let (fleet, keys) = (fleet.into(), &keys);
        let draw_for = |time: Duration| {
            let mut random = fastrand::Rng::new();
            move |entrance: usize, elapsed: Duration| {
                let drawn = std::iter::repeat_with(|| random.u64(keys.clone()));
                drawn.take_while(|_| elapsed < time).find(|&key| fleet.takes(entrance, key))
            }
        };
        let run = || {
            let mut driver = self.connect(fleet)?;
            driver.drive(self, fleet.servers[0].product.protocol(), draw_for(time / 10))?;
            self.measure(&mut driver, fleet, draw_for(time))
        };
        run().with_context(|| fleet.last_words())
    }

    fn connect(&self, fleet: Fleet) -> Result<Driver> {
        Driver::connect(&fleet.entrances().iter().map(|server| server.address).collect::<Vec<_>>(), self.connections)
    }

    fn measure(
        &self,
        driver: &mut Driver,
        fleet: Fleet,
        next_key: impl FnMut(usize, Duration) -> Option<u64>,
    ) -> Result<Outcome> {
        let (cpu_time_before, start) = (fleet.cpu_time()?, Instant::now());
        let (requests, mut latencies) = driver.drive(self, fleet.servers[0].product.protocol(), next_key)?;
        let (time, server_cpu_time) = (start.elapsed(), fleet.cpu_time()?.saturating_sub(cpu_time_before));
        latencies.sort_unstable();
        Ok(Outcome { requests, server_cpu_time, time, latencies })
    }

    /// Returns the number of requests, which falls short of the pipeline when the keys run out.
    fn fill(
        &self,
        batch: &mut Batch,
        protocol: Protocol,
        keys: impl Iterator<Item = u64>,
        drawn: &mut Vec<u64>,
    ) -> u64 {
        let keys_per_request = if let Operation::Get { keys } = self.operation { keys } else { 1 };
        drawn.clear();
        drawn.extend(keys.take(self.pipeline * keys_per_request));
        batch.clear();
        for keys in drawn.chunks(keys_per_request) {
            match self.operation {
                Operation::Get { .. } => batch.get(protocol, keys, self.value_bytes),
                Operation::Set { expiry_unix_seconds } => {
                    batch.set(protocol, keys[0], self.value_bytes, expiry_unix_seconds);
                }
            }
        }
        drawn.len().div_ceil(keys_per_request) as u64
    }
}

struct Driver {
    poll: Poll,
    connections: Vec<Connection>,
}

impl Driver {
    /// The connections are dealt round the `entrances`.
    fn connect(entrances: &[SocketAddr], count: usize) -> Result<Self> {
        let poll = Poll::new()?;
        let connect = |index: usize| -> Result<Connection> {
            let entrance = index % entrances.len();
            let stream = std::net::TcpStream::connect_timeout(&entrances[entrance], PATIENCE)?;
            stream.set_nodelay(true)?;
            stream.set_nonblocking(true)?;
            let (stream, batch) = (TcpStream::from_std(stream), Batch::default());
            Ok(Connection { stream, entrance, batch, sent_bytes: 0, received_bytes: 0, sent_at: None })
        };
        let connections = (0..count).map(connect).collect::<Result<_>>()?;
        Ok(Self { poll, connections })
    }

    /// Runs until `next_key`, which is told a connection's entrance and the time since the start, has no more. Returns
    /// the number of requests and the latency of each batch.
    fn drive(
        &mut self,
        load: &Load,
        protocol: Protocol,
        mut next_key: impl FnMut(usize, Duration) -> Option<u64>,
    ) -> Result<(u64, Vec<Duration>)> {
        for (index, connection) in self.connections.iter_mut().enumerate() {
            connection.sent_at = None;
            let interest = Interest::READABLE | Interest::WRITABLE;
            self.poll.registry().register(&mut connection.stream, Token(index), interest)?;
        }
        let mut events = Events::with_capacity(self.connections.len());
        let (mut buffer, mut drawn) = (vec![0; READ_BUFFER_BYTES], Vec::new());
        let (mut requests, mut latencies) = (0, Vec::new());
        let mut working = self.connections.len();
        let start = Instant::now();
        while working > 0 {
            match self.poll.poll(&mut events, Some(PATIENCE)) {
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                polled => polled?,
            }
            ensure!(!events.is_empty(), "no reply came for {PATIENCE:?}");
            for event in &events {
                let connection = &mut self.connections[event.token().0];
                if connection.receive(&mut buffer)? {
                    let now = Instant::now();
                    latencies.extend(connection.sent_at.map(|sent_at| now - sent_at));
                    let entrance = connection.entrance;
                    let keys = std::iter::from_fn(|| next_key(entrance, now - start));
                    requests += load.fill(&mut connection.batch, protocol, keys, &mut drawn);
                    (connection.sent_bytes, connection.received_bytes) = (0, 0);
                    connection.sent_at = Some(Instant::now());
                    if drawn.is_empty() {
                        self.poll.registry().deregister(&mut connection.stream)?;
                        working -= 1;
                    }
                }
                connection.send()?;
            }
        }
        Ok((requests, latencies))
    }
}

struct Connection {
    stream: TcpStream,
    entrance: usize,
    batch: Batch,
    sent_bytes: usize,
    received_bytes: usize,
    /// `None` before the first batch.
    sent_at: Option<Instant>,
}

impl Connection {
    fn send(&mut self) -> Result<()> {
        while self.sent_bytes < self.batch.requests.len() {
            match self.stream.write(&self.batch.requests[self.sent_bytes..]) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                written => self.sent_bytes += written?,
            }
        }
        Ok(())
    }

    /// Checks what has arrived, and says whether that completes the batch.
    fn receive(&mut self, buffer: &mut [u8]) -> Result<bool> {
        while self.received_bytes < self.batch.replies.len() {
            let received = match self.stream.read(buffer) {
                Ok(0) => bail!("the server closed a connection"),
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(false),
                length => &buffer[..length?],
            };
            let expected = &self.batch.replies[self.received_bytes..];
            ensure!(expected.starts_with(received), difference(expected, received));
            self.received_bytes += received.len();
        }
        Ok(true)
    }
}

/// Quotes both from the start of the line on which they part.
fn difference(expected: &[u8], received: &[u8]) -> String {
    let agreed = expected.iter().zip(received).take_while(|(expected, received)| expected == received).count();
    let line_start = expected[..agreed].iter().rposition(|&byte| byte == b'\n').map_or(0, |end| end + 1);
    let from = line_start.max(agreed.saturating_sub(20));
    let quote = |bytes: &[u8]| bytes[from..bytes.len().min(from + 80)].escape_ascii().to_string();
    format!("a reply is wrong: expected \"{}\", received \"{}\"", quote(expected), quote(received))
}
