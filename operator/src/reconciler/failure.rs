//! What can cut a pass short, and what the status then says.

use crate::api_call::CallError;
use crate::apply::ApplyError;
use crate::conditions::Health;
use crate::secrets::SecretsError;

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error(transparent)]
    Apply(#[from] ApplyError),
    #[error(transparent)]
    Secrets(SecretsError),
    #[error(transparent)]
    Call(#[from] CallError),
    #[error("spec.podTemplate must be part of a pod template: {0}")]
    PodTemplate(#[from] serde_json::Error),
}

impl Failure {
    /// For the failures that will not pass by themselves.
    pub fn health(&self) -> Option<Health> {
        match self {
            Self::Apply(ApplyError::NotOwned { .. }) => Some(Health::stalled("NameTaken", self.to_string())),
            Self::Apply(ApplyError::Invalid { .. }) => Some(Health::stalled("InvalidSpec", self.to_string())),
            Self::Apply(ApplyError::Call { error: CallError::Refused(status), .. }) if status.is_forbidden() => {
                Some(Health::stalled("Forbidden", self.to_string()))
            }
            _ => None,
        }
    }
}

impl From<SecretsError> for Failure {
    fn from(error: SecretsError) -> Self {
        match error {
            SecretsError::Apply(error) => Self::Apply(error),
            other => Self::Secrets(other),
        }
    }
}
