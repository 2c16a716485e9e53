//! Frames: a big-endian `u32` length, then that many bytes.

use std::io::ErrorKind;

use tokio::io::{AsyncRead, AsyncReadExt};

use crate::LinkError;

/// 1.1 GiB: room for the largest key and the largest value together.
pub const MAX_FRAME_BYTES: usize = (1 << 30) + (1 << 30) / 10;
const LENGTH_BYTES: usize = size_of::<u32>();
/// The least room offered to a read.
const READ_BYTES: usize = 32 << 10;
/// A buffer that has grown beyond this is given back once its frame has been used.
const MAX_KEPT_BYTES: usize = 1 << 20;

/// Adds one frame to `out`. `fill` appends its body.
pub fn append_frame(out: &mut Vec<u8>, fill: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len();
    out.extend_from_slice(&[0; LENGTH_BYTES]);
    fill(out);
    // Saturating makes the reader refuse an impossible frame, where wrapping would make it misread the stream.
    let length = u32::try_from(out.len() - start - LENGTH_BYTES).unwrap_or(u32::MAX);
    out[start..start + LENGTH_BYTES].copy_from_slice(&length.to_be_bytes());
}

pub struct FrameReader<R> {
    source: R,
    buffer: Vec<u8>,
    /// The start of `buffer` that has been handed out already.
    consumed_bytes: usize,
}

impl<R: AsyncRead + Unpin> FrameReader<R> {
    pub fn new(source: R) -> Self {
        Self { source, buffer: Vec::new(), consumed_bytes: 0 }
    }

    /// The next frame's body, or `None` once the peer has gone, whether or not it said goodbye or finished its frame.
    ///
    /// Cancel-safe: if the future is dropped, no byte is lost.
    pub async fn next(&mut self) -> Result<Option<&[u8]>, LinkError> {
        loop {
            let frame_bytes = match self.announced_bytes() {
                Some(announced_bytes) if announced_bytes > MAX_FRAME_BYTES => {
                    return Err(LinkError::FrameTooLarge { announced_bytes, max_bytes: MAX_FRAME_BYTES });
                }
                announced_bytes => LENGTH_BYTES + announced_bytes.unwrap_or(0),
            };
            if self.unread().len() >= frame_bytes {
                let body_start = self.consumed_bytes + LENGTH_BYTES;
                self.consumed_bytes += frame_bytes;
                return Ok(Some(&self.buffer[body_start..self.consumed_bytes]));
            }
            self.make_room(frame_bytes);
            match self.source.read_buf(&mut self.buffer).await {
                Ok(0) => return Ok(None),
                Ok(_) => {}
                Err(error) if error.kind() == ErrorKind::UnexpectedEof => return Ok(None),
                Err(error) => return Err(error.into()),
            }
        }
    }

    /// Whether [`next`](Self::next) has a frame without reading: a caller can hold its replies until this is false.
    pub fn has_buffered_frame(&self) -> bool {
        self.announced_bytes().is_some_and(|body_bytes| self.unread().len() - LENGTH_BYTES >= body_bytes)
    }

    fn unread(&self) -> &[u8] {
        &self.buffer[self.consumed_bytes..]
    }

    fn announced_bytes(&self) -> Option<usize> {
        self.unread().first_chunk().map(|length| u32::from_be_bytes(*length) as usize)
    }

    /// The buffer at most doubles what has really arrived, so a length that is only announced costs nothing.
    fn make_room(&mut self, frame_bytes: usize) {
        self.buffer.drain(..std::mem::take(&mut self.consumed_bytes));
        let arrived_bytes = self.buffer.len();
        if self.buffer.capacity() > MAX_KEPT_BYTES.max(2 * frame_bytes) {
            self.buffer.shrink_to(arrived_bytes + READ_BYTES);
        }
        let missing_bytes = frame_bytes - arrived_bytes;
        if self.buffer.capacity() - arrived_bytes < missing_bytes.min(READ_BYTES) {
            self.buffer.reserve_exact(missing_bytes.min(arrived_bytes).max(READ_BYTES));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;
    use std::task::{Context, Waker};

    use tokio::io::{AsyncWriteExt, duplex};

    use super::*;

    fn framed(bodies: &[&[u8]]) -> Vec<u8> {
        let mut bytes = Vec::new();
        for body in bodies {
            append_frame(&mut bytes, |out| out.extend_from_slice(body));
        }
        bytes
    }

    #[tokio::test]
    async fn frames_come_back_as_written_however_the_stream_is_cut() {
        let large: Vec<u8> = (0..100_000u32).map(|index| index as u8).collect();
        let bodies: [&[u8]; 4] = [b"one", b"", &large, b"last"];
        for piece_bytes in [3, 1000, 1 << 20] {
            let (mut writer, source) = duplex(piece_bytes);
            let bytes = framed(&bodies);
            tokio::spawn(async move { writer.write_all(&bytes).await.unwrap() });
            let mut reader = FrameReader::new(source);
            for body in bodies {
                assert_eq!(reader.next().await.unwrap(), Some(body));
            }
            assert_eq!(reader.next().await.unwrap(), None);
        }
    }

    #[tokio::test]
    async fn a_cancelled_read_loses_no_bytes() {
        let (mut writer, source) = duplex(64);
        let mut reader = FrameReader::new(source);
        for byte in framed(&[b"whole"]) {
            assert!(pin!(reader.next()).poll(&mut Context::from_waker(Waker::noop())).is_pending());
            writer.write_u8(byte).await.unwrap();
        }
        assert_eq!(reader.next().await.unwrap(), Some(&b"whole"[..]));
    }

    #[tokio::test]
    async fn only_a_whole_frame_counts_as_buffered() {
        let bytes = framed(&[b"a", b"b", b"cut"]);
        let mut reader = FrameReader::new(&bytes[..bytes.len() - 1]);
        reader.next().await.unwrap();
        assert!(reader.has_buffered_frame());
        reader.next().await.unwrap();
        assert!(!reader.has_buffered_frame());
    }

    #[tokio::test]
    async fn an_announced_length_allocates_nothing() {
        let length = (MAX_FRAME_BYTES as u32).to_be_bytes();
        let mut reader = FrameReader::new(&length[..]);
        assert_eq!(reader.next().await.unwrap(), None);
        assert!(reader.buffer.capacity() <= 2 * READ_BYTES);
    }

    #[tokio::test]
    async fn a_frame_past_the_limit_is_refused() {
        let length = (MAX_FRAME_BYTES as u32 + 1).to_be_bytes();
        assert!(matches!(FrameReader::new(&length[..]).next().await, Err(LinkError::FrameTooLarge { .. })));
    }

    #[tokio::test]
    async fn a_large_buffer_is_given_back() {
        let bytes = framed(&[&vec![7; 8 << 20]]);
        let mut reader = FrameReader::new(&bytes[..]);
        assert_eq!(reader.next().await.unwrap().map(<[u8]>::len), Some(8 << 20));
        assert!(reader.buffer.capacity() < 9 << 20);
        assert_eq!(reader.next().await.unwrap(), None);
        assert!(reader.buffer.capacity() <= MAX_KEPT_BYTES);
    }
}
