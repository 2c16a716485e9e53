//! Why a fetch gave no answer.

use std::error::Error;
use std::net::IpAddr;

/// No message holds a key, a value, a password or a header.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FetchError {
    #[error("requestsPerSecond leaves no room for another call")]
    RateCapped,
    #[error("the circuit breaker is open after repeated failures")]
    BreakerOpen,
    #[error("no reply within {timeout_ms} ms")]
    TimedOut { timeout_ms: u64 },
    #[error("the reply is too large: the limit is {max_bytes} bytes")]
    TooLarge { max_bytes: usize },
    #[error("the server answered with HTTP status {0}")]
    Status(u16),
    #[error("the server redirected {0}")]
    Redirect(&'static str),
    /// Holds the error's code alone, since the rest may quote the key.
    #[error("the Redis server answered {0}")]
    Redis(String),
    #[error("{0} is a link-local address, which is refused")]
    LinkLocal(IpAddr),
    #[error("the connection failed: {0}")]
    Connection(String),
    /// Trying again cannot help until the settings change.
    #[error("{0}")]
    Unusable(String),
}

impl FetchError {
    /// Whether the server as a whole is in trouble, as opposed to this key or these settings.
    pub fn is_outage(&self) -> bool {
        match self {
            Self::TimedOut { .. } | Self::Connection(_) => true,
            Self::Status(status) => matches!(status, 408 | 429 | 500..),
            Self::Redis(code) => !matches!(code.as_str(), "NOPERM" | "MOVED" | "ASK"),
            _ => false,
        }
    }

    /// Keeps the innermost cause, which says the most and has no URL.
    pub(crate) fn connection(error: impl Error + 'static) -> Self {
        let mut cause: &(dyn Error + 'static) = &error;
        while let Some(inner) = cause.source() {
            cause = inner;
        }
        cause.downcast_ref::<Self>().cloned().unwrap_or_else(|| Self::Connection(cause.to_string()))
    }
}
