//! Frames that hold one JSON message each.

use serde::de::value::MapDeserializer;
use serde::de::{self, DeserializeOwned};
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};

use crate::{FrameReader, LinkError, append_frame};

/// Sends one message and flushes. Not cancel-safe: a stream whose write was abandoned must be closed.
pub async fn write_json<W, T>(writer: &mut W, message: &T) -> Result<(), LinkError>
where
    W: AsyncWrite + Unpin,
    T: Serialize,
{
    let mut frame = Vec::new();
    let mut encoded = Ok(());
    append_frame(&mut frame, |body| encoded = serde_json::to_writer(body, message));
    encoded?;
    writer.write_all(&frame).await?;
    Ok(writer.flush().await?)
}

impl<R: AsyncRead + Unpin> FrameReader<R> {
    /// The next message, passing over any whose `type` only a later release knows. Cancel-safe.
    pub async fn next_json<T: DeserializeOwned>(&mut self) -> Result<Option<T>, LinkError> {
        while let Some(frame) = self.next().await? {
            match serde_json::from_slice(frame) {
                Ok(message) => return Ok(Some(message)),
                Err(_) if has_unknown_type::<T>(frame) => {}
                Err(error) => return Err(error.into()),
            }
        }
        Ok(None)
    }
}

/// Offers `T` the tag alone, which tells an unknown message from a known one with a bad body.
fn has_unknown_type<T: DeserializeOwned>(frame: &[u8]) -> bool {
    #[derive(Deserialize)]
    struct Tagged {
        r#type: String,
    }

    serde_json::from_slice::<Tagged>(frame).is_ok_and(|tagged| {
        let tag_alone = MapDeserializer::new(std::iter::once(("type", tagged.r#type.as_str())));
        matches!(T::deserialize(tag_alone), Err(TagError::Unknown))
    })
}

#[derive(Debug, thiserror::Error)]
enum TagError {
    #[error("unknown type")]
    Unknown,
    #[error("known type without its body")]
    Incomplete,
}

impl de::Error for TagError {
    fn custom<T>(_: T) -> Self {
        Self::Incomplete
    }

    fn unknown_variant(_: &str, _: &[&str]) -> Self {
        Self::Unknown
    }
}

#[cfg(test)]
mod tests {
    use epsilon_control::message::ToNode;

    use super::*;

    /// Reads from a stream of `first`, then a dismissal.
    async fn read_before_dismissal(first: &str) -> Result<Option<ToNode>, LinkError> {
        let mut bytes = Vec::new();
        append_frame(&mut bytes, |body| body.extend(first.bytes()));
        write_json(&mut bytes, &ToNode::Dismiss).await.unwrap();
        FrameReader::new(&bytes[..]).next_json().await
    }

    #[tokio::test]
    async fn a_message_from_a_later_release_is_skipped() {
        for message in [r#"{"type":"Defragment"}"#, r#"{"body":{"pace":3},"type":"Defragment"}"#] {
            assert_eq!(read_before_dismissal(message).await.unwrap(), Some(ToNode::Dismiss));
        }
    }

    #[tokio::test]
    async fn a_damaged_message_is_an_error() {
        let unknown_inside = r#"{"type":"Settings","body":{"policies":[{"replication":{"mode":"Psychic"}}]}}"#;
        for message in [r#"{"type":"Map","body":7}"#, r#"{"type":"Defragment""#, "{}", unknown_inside] {
            assert!(matches!(read_before_dismissal(message).await, Err(LinkError::Json(_))), "{message}");
        }
    }
}
