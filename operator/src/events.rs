//! Kubernetes Events, written in the background so that no decision waits for one.
//!
//! kube's recorder is not used: it folds Events that differ only in their note into the first, and here the note
//! holds the numbers.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use k8s_openapi::api::core::v1::ObjectReference;
use k8s_openapi::api::events::v1::Event;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{MicroTime, ObjectMeta};
use kube::api::PostParams;
use kube::{Api, Client, Resource};
use tokio::sync::mpsc;
use tracing::{info, warn};

use crate::api_call::call;
use crate::children::names::OPERATOR;

const MAX_QUEUED: usize = 1024;
/// The API server's limit.
const MAX_NOTE_BYTES: usize = 1024;
/// An Event that is word for word one of the last [`MAX_REMEMBERED`] is not written again within this time.
const REPEAT_AFTER: Duration = Duration::from_secs(60);
const MAX_REMEMBERED: usize = 256;

/// Cheap to clone. Publish when something happens, not for as long as it is so.
#[derive(Clone)]
pub struct Events {
    queue: mpsc::Sender<Notice>,
}

#[derive(Clone, PartialEq)]
struct Notice {
    severity: &'static str,
    reason: String,
    note: String,
    regarding: ObjectReference,
}

impl Events {
    /// `instance` is the operator's pod name.
    pub fn spawn(client: Client, instance: String) -> Self {
        let (queue, mut notices) = mpsc::channel::<Notice>(MAX_QUEUED);
        tokio::spawn(async move {
            let mut recent = Recent::default();
            while let Some(notice) = notices.recv().await {
                if recent.admits(&notice, Instant::now()) {
                    write(&client, notice, &instance).await;
                }
            }
        });
        Self { queue }
    }

    pub fn normal(&self, regarding: &impl Resource<DynamicType = ()>, reason: &str, note: impl Into<String>) {
        self.publish(Notice::new("Normal", regarding.object_ref(&()), reason, note.into()));
    }

    pub fn warning(&self, regarding: &impl Resource<DynamicType = ()>, reason: &str, note: impl Into<String>) {
        self.publish(Notice::new("Warning", regarding.object_ref(&()), reason, note.into()));
    }

    fn publish(&self, notice: Notice) {
        if let Err(unsent) = self.queue.try_send(notice) {
            let Notice { reason, note, .. } = unsent.into_inner();
            warn!(reason, note, "too many Events are waiting; this one is dropped");
        }
    }
}

impl Notice {
    fn new(severity: &'static str, regarding: ObjectReference, reason: &str, mut note: String) -> Self {
        if note.len() > MAX_NOTE_BYTES {
            note.truncate(note.floor_char_boundary(MAX_NOTE_BYTES - '…'.len_utf8()));
            note.push('…');
        }
        Self {
            severity,
            reason: reason.to_owned(),
            note,
            regarding: ObjectReference { resource_version: None, ..regarding },
        }
    }
}

async fn write(client: &Client, notice: Notice, instance: &str) {
    let Notice { severity, reason, note, regarding } = notice;
    let (namespace, name) =
        (regarding.namespace.clone().unwrap_or_default(), regarding.name.clone().unwrap_or_default());
    info!(namespace, name, severity, reason, "{note}");
    let event = Event {
        // The subject's own name may be too long to add to.
        metadata: ObjectMeta { name: Some(format!("epsilon.{:032x}", fastrand::u128(..))), ..ObjectMeta::default() },
        event_time: Some(MicroTime(Timestamp::now())),
        type_: Some(severity.to_owned()),
        action: Some("Reconcile".to_owned()),
        reason: Some(reason.clone()),
        note: Some(note),
        regarding: Some(regarding),
        reporting_controller: Some(OPERATOR.to_owned()),
        reporting_instance: Some(instance.to_owned()),
        ..Event::default()
    };
    if let Err(error) = call(Api::namespaced(client.clone(), &namespace).create(&PostParams::default(), &event)).await {
        warn!(namespace, name, reason, %error, "cannot write an Event");
    }
}

#[derive(Default)]
struct Recent(VecDeque<(Instant, Notice)>);

impl Recent {
    fn admits(&mut self, notice: &Notice, now: Instant) -> bool {
        if self.0.iter().any(|(written_at, written)| written == notice && now < *written_at + REPEAT_AFTER) {
            return false;
        }
        self.0.truncate(MAX_REMEMBERED - 1);
        self.0.push_front((now, notice.clone()));
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn notice(note: &str) -> Notice {
        Notice::new("Normal", ObjectReference::default(), "Scaled", note.to_owned())
    }

    #[test]
    fn a_repeat_is_held_back_but_new_numbers_are_not() {
        let (mut recent, now) = (Recent::default(), Instant::now());
        assert!(recent.admits(&notice("from 3 to 4"), now));
        assert!(recent.admits(&notice("from 4 to 5"), now));
        assert!(!recent.admits(&notice("from 3 to 4"), now));
        assert!(recent.admits(&notice("from 3 to 4"), now + REPEAT_AFTER));
    }

    #[test]
    fn a_long_note_is_cut_between_characters() {
        let note = notice(&"é".repeat(600)).note;
        assert!(note.len() <= MAX_NOTE_BYTES && note.ends_with("é…"));
    }
}
