//! Calls to the API server that end in bounded time. kube's client retries for minutes and has no read timeout.

use std::time::Duration;

use kube::api::{Patch, PatchParams};
use kube::core::Status;
use serde_json::Value;

use crate::children::names::OPERATOR;

/// For any call that a failover does not wait for.
pub const CALL_DEADLINE: Duration = Duration::from_secs(10);

#[derive(Debug, thiserror::Error)]
pub enum CallError {
    #[error("{} ({})", .0.message, .0.reason)]
    Refused(Box<Status>),
    /// A write may have happened all the same.
    #[error("the API server did not answer within {0:?}")]
    TimedOut(Duration),
    /// A write may have happened all the same.
    #[error(transparent)]
    Failed(Box<kube::Error>),
}

pub async fn call<T>(request: impl Future<Output = kube::Result<T>>) -> Result<T, CallError> {
    call_within(CALL_DEADLINE, request).await
}

pub async fn call_within<T>(
    deadline: Duration,
    request: impl Future<Output = kube::Result<T>>,
) -> Result<T, CallError> {
    match tokio::time::timeout(deadline, request).await {
        Ok(Ok(answer)) => Ok(answer),
        Ok(Err(kube::Error::Api(status))) => Err(CallError::Refused(status)),
        Ok(Err(error)) => Err(CallError::Failed(Box::new(error))),
        Err(_) => Err(CallError::TimedOut(deadline)),
    }
}

pub(crate) fn as_operator() -> PatchParams {
    PatchParams { field_manager: Some(OPERATOR.to_owned()), ..PatchParams::default() }
}

pub(crate) fn json_patch(operations: Value) -> Patch<()> {
    Patch::Json(serde_json::from_value(operations).expect("the operations are written out by the caller"))
}
