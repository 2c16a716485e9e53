use epsilon_control::message::Password;
use futures::future::join_all;

use super::*;
use crate::rules::tests::rules;
use crate::signature::{Signed, sign};

/// Notes what it is asked to remove, and gives the answers that it was given, and then `Wholly`.
#[derive(Default)]
struct Recorder {
    asked: Mutex<Vec<String>>,
    answers: Mutex<Vec<Removed>>,
}

impl Cache for Recorder {
    async fn remove(&self, _: &str, removal: &Removal) -> Removed {
        self.asked.lock().push(removal.text.clone());
        let answer = self.answers.lock().pop().unwrap_or(Removed::Wholly);
        tokio::task::yield_now().await;
        answer
    }

    fn tell(&self, _: &str, _: &News) {}
}

fn source(memory_bytes: usize) -> Source {
    let (source, signing_keys) = (Source::new("shop", 0), vec![Password("sesame".to_owned())]);
    source.configure(&Transport::Webhook { signing_keys }, rules(&[("", "$(sku)")]), memory_bytes);
    source
}

async fn post(source: &Source, cache: &Recorder, id: &str, sent_seconds: u64) -> Result<Outcome, Refusal> {
    let (timestamp, body) = (sent_seconds.to_string(), br#"{"sku": 1}"#);
    let signatures = sign("sesame", id, &timestamp, body).unwrap();
    source.take_webhook(cache, Signed { id, timestamp: &timestamp, signatures: &signatures, body }).await
}

#[tokio::test]
async fn a_webhook_counts_as_seen_only_once_its_keys_are_gone() {
    let (source, cache, now) = (source(1 << 20), Recorder::default(), unix_time().as_secs());
    *cache.answers.lock() = vec![Removed::Partly, Removed::Unconfirmed];
    let outcomes = join_all((0..4).map(|_| post(&source, &cache, "one", now))).await;
    assert_eq!(
        outcomes,
        [Err(Refusal::Unconfirmed), Ok(Outcome::Partial), Ok(Outcome::Applied), Ok(Outcome::Duplicate)]
    );
    assert_eq!(cache.asked.lock().len(), 3);
}

#[tokio::test]
async fn a_replay_is_refused_even_when_there_was_no_room_to_remember_it() {
    let (source, cache, now) = (source(2 * ID_BYTES), Recorder::default(), unix_time().as_secs());
    assert_eq!(post(&source, &cache, "one", now - 1).await, Ok(Outcome::Applied));
    assert_eq!(post(&source, &cache, "two", now).await, Ok(Outcome::Applied));
    assert_eq!(post(&source, &cache, "one", now - 1).await, Err(Refusal::Forgotten));
}

#[tokio::test]
async fn webhooks_beyond_the_rate_are_refused_and_not_taken_for_seen() {
    let (source, cache, now) = (source(1 << 20), Recorder::default(), unix_time().as_secs());
    source.rate.lock().take_turn(Instant::now() + Duration::from_secs(3600));
    assert_eq!(post(&source, &cache, "one", now).await, Err(Refusal::TooFast));
    *source.rate.lock() = Rate::default();
    assert_eq!(post(&source, &cache, "one", now).await, Ok(Outcome::Applied));
    assert_eq!((source.figures().received, source.figures().refused), (2, 1));
}

#[tokio::test]
async fn a_brokers_event_is_tried_until_it_is_done_and_only_an_id_makes_a_duplicate() {
    let (source, cache) = (source(1 << 20), Recorder::default());
    *cache.answers.lock() = vec![Removed::Unconfirmed, Removed::Wholly];
    let (named, unnamed) = (r#"{"id": "e1", "sku": ["a", "b"]}"#, r#"{"sku": "c"}"#);
    for payload in [named, named, "not JSON", unnamed, unnamed] {
        source.take_message(&cache, payload.as_bytes(), Instant::now()).await;
    }
    assert_eq!(*cache.asked.lock(), ["a", "b", "b", "c", "c"]);
    let Figures { received, applied, duplicate, bad, unconfirmed, delays, .. } = source.figures();
    assert_eq!([received, applied, duplicate, bad, unconfirmed, delays.count], [5, 3, 1, 1, 1, 3]);
}
