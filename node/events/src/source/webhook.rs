//! Events that are sent to this node.

use epsilon_control::events::Transport;
use tokio::time::Instant;

use super::{Arrival, Cache, Outcome, Source};
use crate::rate::EVENTS_PER_SECOND;
use crate::signature::{self, Signed, Unproven};
use crate::{digest, unix_time};

/// Why a webhook was not taken.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error(transparent)]
    Unproven(#[from] Unproven),
    #[error("the source has no signing key; its Secret is missing or empty")]
    NoKey,
    #[error("the source takes {EVENTS_PER_SECOND} events a second")]
    TooFast,
    #[error("too many events have come since this one was signed to tell it from a replay; sign it again")]
    Forgotten,
    #[error("the invalidation was not confirmed in time")]
    Unconfirmed,
}

impl Source {
    /// Tries once. It is for the sender to try again.
    pub async fn take_webhook(&self, cache: &impl Cache, signed: Signed<'_>) -> Result<Outcome, Refusal> {
        let arrived = Instant::now();
        self.count(|figures| figures.received += 1);
        let mut arrival = self.admit(signed, arrived).inspect_err(|refusal| {
            self.count(|figures| figures.refused += 1);
            self.warn("refusing a webhook", refusal);
        })?;
        self.attempt(cache, &mut arrival).await.ok_or(Refusal::Unconfirmed)
    }

    /// One whose body was too large or too slow.
    pub fn note_unread_webhook(&self) {
        self.count(|figures| {
            figures.received += 1;
            figures.refused += 1;
        });
    }

    fn admit(&self, signed: Signed<'_>, arrived: Instant) -> Result<Arrival, Refusal> {
        let sent_seconds = match &*self.transport.borrow() {
            Some(Transport::Webhook { signing_keys }) if signature::has_key(signing_keys) => {
                signed.verify(signing_keys, unix_time().as_secs())?
            }
            _ => return Err(Refusal::NoKey),
        };
        let mut arrival = self.read(signed.body, sent_seconds, arrived);
        arrival.ids.push(digest("webhook", signed.id.as_bytes()));
        // A replay takes no turn, so that whoever overheard one request cannot crowd the sender out.
        if !arrival.plan.removals.is_empty() && !self.has_seen(&arrival) {
            if !self.memory.lock().reaches_back_to(sent_seconds) {
                return Err(Refusal::Forgotten);
            }
            let mut rate = self.rate.lock();
            if rate.next_turn(arrived) > arrived {
                return Err(Refusal::TooFast);
            }
            rate.take_turn(arrived);
        }
        Ok(arrival)
    }
}
