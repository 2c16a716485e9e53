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

use crate::protocol::{Batch, Protocol};
use crate::server::{PATIENCE, Server};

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
    /// Of each batch, in rising order.
    latencies: Vec<Duration>,
}

impl Outcome {
    pub fn requests_per_cpu_second(&self) -> f64 {
        self.requests as f64 / self.server_cpu_time.as_secs_f64()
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
    /// Uses each of `keys` once, in order.
    pub fn sweep(&self, server: &Server, mut keys: Range<u64>) -> Result<Outcome> {
        self.run(server, |_| keys.next())
    }

    /// Uses keys drawn evenly from `keys`, for `time`.
    pub fn sustain(&self, server: &Server, keys: Range<u64>, time: Duration) -> Result<Outcome> {
        let mut random = fastrand::Rng::new();
        self.run(server, |elapsed| (elapsed < time).then(|| random.u64(keys.clone())))
    }

    fn run(&self, server: &Server, next_key: impl FnMut(Duration) -> Option<u64>) -> Result<Outcome> {
        let mut driver = Driver::connect(server.address, self.connections).with_context(|| server.last_words())?;
        let cpu_time_before = server.cpu_time()?;
        let (requests, mut latencies) =
            driver.drive(self, server.product.protocol(), next_key).with_context(|| server.last_words())?;
        let server_cpu_time = server.cpu_time()?.saturating_sub(cpu_time_before);
        latencies.sort_unstable();
        Ok(Outcome { requests, server_cpu_time, latencies })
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
    fn connect(address: SocketAddr, count: usize) -> Result<Self> {
        let poll = Poll::new()?;
        let connect = |index| -> Result<Connection> {
            let stream = std::net::TcpStream::connect_timeout(&address, PATIENCE)?;
            stream.set_nodelay(true)?;
            stream.set_nonblocking(true)?;
            let mut stream = TcpStream::from_std(stream);
            poll.registry().register(&mut stream, Token(index), Interest::READABLE | Interest::WRITABLE)?;
            Ok(Connection { stream, batch: Batch::default(), sent_bytes: 0, received_bytes: 0, sent_at: None })
        };
        let connections = (0..count).map(connect).collect::<Result<_>>()?;
        Ok(Self { poll, connections })
    }

    /// Runs until `next_key`, which is told the time since the start, has no more. Returns the number of requests and
    /// the latency of each batch.
    fn drive(
        &mut self,
        load: &Load,
        protocol: Protocol,
        mut next_key: impl FnMut(Duration) -> Option<u64>,
    ) -> Result<(u64, Vec<Duration>)> {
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
                    let keys = std::iter::from_fn(|| next_key(now - start));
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
