//! Errors, as RFC 9457 has them.

use std::fmt::Display;

use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde_json::json;

use crate::client::EmbeddedError;

const CHALLENGE: &str = r#"Basic realm="Epsilon", charset="UTF-8", Bearer realm="Epsilon""#;

#[derive(Debug)]
pub struct Problem {
    status: StatusCode,
    detail: String,
}

impl Problem {
    pub fn new(status: StatusCode, detail: impl Display) -> Self {
        Self { status, detail: detail.to_string() }
    }

    pub fn bad_request(detail: impl Display) -> Self {
        Self::new(StatusCode::BAD_REQUEST, detail)
    }

    pub fn unavailable(detail: impl Display) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, detail)
    }

    pub fn unexpected_reply() -> Self {
        Self::new(StatusCode::INTERNAL_SERVER_ERROR, "a command gave a reply of an unexpected form")
    }

    /// From a command's error. Only its first words decide, since the rest may quote a user.
    pub fn of_command(error: &str) -> Self {
        let (code, message) = error.split_once(' ').unwrap_or((error, ""));
        let status = match code {
            "NOAUTH" | "WRONGPASS" => StatusCode::UNAUTHORIZED,
            "NOPERM" => StatusCode::FORBIDDEN,
            "WRONGTYPE" => StatusCode::CONFLICT,
            "OOM" => StatusCode::INSUFFICIENT_STORAGE,
            "TIMEOUT" => StatusCode::GATEWAY_TIMEOUT,
            "ERR" if message.starts_with("too many requests") => StatusCode::TOO_MANY_REQUESTS,
            "ERR" if message.starts_with("origin of") => StatusCode::BAD_GATEWAY,
            "ERR" if message.starts_with("a value of") && message.contains("too large") => {
                StatusCode::PAYLOAD_TOO_LARGE
            }
            "ERR" if message.starts_with("the reply would be larger") => StatusCode::UNPROCESSABLE_ENTITY,
            "ERR" => StatusCode::BAD_REQUEST,
            _ => StatusCode::SERVICE_UNAVAILABLE,
        };
        Self::new(status, message)
    }
}

impl From<EmbeddedError> for Problem {
    fn from(error: EmbeddedError) -> Self {
        match error {
            EmbeddedError::Protocol(_) => Self::bad_request(error),
            EmbeddedError::Loading | EmbeddedError::Crowded | EmbeddedError::Closed => Self::unavailable(error),
        }
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let Self { status, detail } = self;
        let body = json!({"title": status.canonical_reason(), "status": status.as_u16(), "detail": detail});
        let mut response =
            (status, [(header::CONTENT_TYPE, "application/problem+json")], format!("{body}\n")).into_response();
        let (name, value) = match status {
            StatusCode::UNAUTHORIZED => (header::WWW_AUTHENTICATE, CHALLENGE),
            StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE => (header::RETRY_AFTER, "1"),
            _ => return response,
        };
        response.headers_mut().insert(name, HeaderValue::from_static(value));
        response
    }
}
