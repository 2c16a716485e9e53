//! A part of a reply that is not known yet. The job has run in its turn, and only its answer waits.

use epsilon_resp::Reply;
use futures::future::BoxFuture;

/// The bytes of the part, or an error that takes the place of the job's whole reply.
type Part = Result<Vec<u8>, String>;

pub struct Gap {
    offset: usize,
    part: BoxFuture<'static, Part>,
}

impl Gap {
    /// At the present end of `reply`. `part` must end by itself, and must not need to be polled to make progress.
    pub fn new(reply: &Reply, part: impl Future<Output = Part> + Send + 'static) -> Self {
        Self { offset: reply.bytes.len(), part: Box::pin(part) }
    }
}

/// The reply that has these gaps, whole. `bytes` are those from `start` on of the buffer that it was written to.
pub async fn fill(gaps: Vec<Gap>, start: usize, bytes: &[u8], max_bytes: usize) -> Part {
    let (mut whole, mut copied) = (Vec::new(), 0);
    for Gap { offset, part } in gaps {
        if whole.len() > max_bytes {
            return Err(epsilon_commands::CommandError::ReplyTooLarge { max_bytes }.to_string());
        }
        whole.extend_from_slice(&bytes[copied..offset - start]);
        whole.append(&mut part.await?);
        copied = offset - start;
    }
    whole.extend_from_slice(&bytes[copied..]);
    Ok(whole)
}
