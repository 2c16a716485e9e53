//! Sending a large string to its client straight from the store, which spares it a copy into the output.

use std::io::{IoSlice, Write};

use epsilon_commands::CommandError;
use epsilon_resp::Reply;
use epsilon_store::Key;
use epsilon_values::{Keyspace, Value};
use tokio::net::TcpStream;

use super::keyspace::View;
use super::{Executor, Job};

/// Under this, a copy costs less than the write that it saves a pipeline.
const MIN_BYTES: usize = 32 << 10;

impl Executor<'_> {
    /// Runs a `GET`. The write does not wait, so the shard is held for about as long as a copy would take.
    #[inline]
    pub(super) fn get_through(&mut self, socket: &TcpStream, job: &Job<'_>, keys: &[Key<'_>], output: &mut Reply) {
        let mut view = View::new(&mut self.locks, job, keys, self.max_value_bytes);
        match view.read(keys[0].bytes).map(|entry| entry.value) {
            Some(Value::String(value)) if value.len() >= MIN_BYTES => {
                send(socket, value, &mut output.bytes);
                self.has_sent = true;
            }
            Some(Value::String(value)) => output.bulk(value),
            Some(Value::Collection(_)) => output.error(CommandError::WrongType),
            None => output.null(),
        }
        self.note_reads(job, keys);
    }
}

/// Leaves in `output` what the socket has no room for. An error is left for the connection's own write to meet.
#[inline(never)]
fn send(socket: &TcpStream, value: &[u8], output: &mut Vec<u8>) {
    _ = write!(output, "${}\r\n", value.len());
    let parts = [&output[..], value, b"\r\n"].map(IoSlice::new);
    let sent_bytes = socket.try_write_vectored(&parts).unwrap_or(0);
    let mut skipped_bytes = sent_bytes.saturating_sub(output.len());
    output.drain(..sent_bytes - skipped_bytes);
    output.reserve(value.len() + 2 - skipped_bytes);
    for part in [value, b"\r\n"] {
        output.extend_from_slice(part.get(skipped_bytes..).unwrap_or_default());
        skipped_bytes = skipped_bytes.saturating_sub(part.len());
    }
}
