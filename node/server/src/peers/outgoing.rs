//! The sending half of a stream to a peer.

use epsilon_link::Stream;
use tokio::io::{AsyncWriteExt, WriteHalf};

/// What a burst may leave allocated.
const MAX_KEPT_BYTES: usize = 512 << 10;

pub struct Outgoing {
    writer: WriteHalf<Stream>,
    pub bytes: Vec<u8>,
}

impl Outgoing {
    pub fn new(writer: WriteHalf<Stream>) -> Self {
        Self { writer, bytes: Vec::new() }
    }

    pub async fn flush(&mut self) -> std::io::Result<()> {
        if !self.bytes.is_empty() {
            self.writer.write_all(&self.bytes).await?;
            self.writer.flush().await?;
            self.bytes.clear();
            self.bytes.shrink_to(MAX_KEPT_BYTES);
        }
        Ok(())
    }
}
