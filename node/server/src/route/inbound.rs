//! The receiving end of a forwarding link. It never forwards again, and never holds a job: it says why a job did not
//! run, and the node that has the client decides what to do.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use epsilon_link::{FrameReader, LinkError, Stream, append_frame};
use epsilon_resp::{Batch, Limits, Parser};
use epsilon_store::Place;
use futures::StreamExt;
use futures::stream::FuturesUnordered;

use super::envelope::Envelope;
use crate::execute::{Bundle, Executor, Job};
use crate::memory::{self, Source};
use crate::node::Node;
use crate::peers::Outgoing;

/// Answers are sent once this much has gathered, even if more bundles are waiting.
const FLUSH_BYTES: usize = 64 << 10;

#[derive(Default)]
struct Scratch {
    batch: Batch,
    places: Vec<Place>,
    answers: Vec<u8>,
}

pub async fn serve_forwarded(node: Arc<Node>, stream: Stream) -> Result<(), LinkError> {
    let (reader, writer) = tokio::io::split(stream);
    let (mut reader, mut outgoing) = (FrameReader::new(reader), Outgoing::new(writer));
    let mut scratch = Scratch::default();
    let mut committing = FuturesUnordered::new();
    append_frame(&mut outgoing.bytes, |_| {});
    loop {
        if !reader.has_buffered_frame() || outgoing.bytes.len() > FLUSH_BYTES {
            outgoing.flush().await?;
        }
        memory::admit(&node, Source::Peer).await;
        let answers = tokio::select! {
            biased;
            Some(answers) = committing.next() => answers,
            frame = reader.next() => {
                let Some(mut bundle) = frame?.and_then(|frame| run(&node, frame, &mut scratch)) else { return Ok(()) };
                if bundle.must_wait() {
                    let node = &node;
                    committing.push(async move {
                        let patience = node.configuration.load().hold_time();
                        bundle.confirm(node, patience).await;
                        bundle.into_answers()
                    });
                    continue;
                }
                bundle.into_answers()
            }
        };
        append_frame(&mut outgoing.bytes, |out| out.extend_from_slice(&answers));
        if answers.capacity() <= FLUSH_BYTES {
            scratch.answers = answers;
        }
    }
}

/// `None` if the frame makes no sense, which closes the link.
fn run(node: &Node, frame: &[u8], scratch: &mut Scratch) -> Option<Bundle> {
    let envelope = Envelope::decode(frame)?;
    let Scratch { batch, places, answers } = scratch;
    Parser::default().parse(envelope.requests, &Limits::DEFAULT, batch);
    if batch.len() != envelope.headers.len() {
        return None;
    }
    let mut jobs = Vec::with_capacity(batch.len());
    places.clear();
    for (index, header) in envelope.headers.enumerate() {
        let (job, start) = (Job::decode(header, batch.request(envelope.requests, index), node.layout), places.len());
        match &job {
            Ok(job) if job.is_transaction() => {
                job.steps(node.layout).iter().flatten().for_each(|step| step.locate(node.layout, places));
            }
            Ok(job) => job.locate(node.layout, places),
            Err(_) => {}
        }
        jobs.push((job, start..places.len()));
    }

    answers.clear();
    answers.extend_from_slice(&envelope.id.to_le_bytes());
    let mut bundle = Bundle::new(std::mem::take(answers), envelope.protocol);
    let mut executor = Executor::new(node);
    executor.prefetch(places);
    for (job, own) in &jobs {
        match job {
            Ok(job) => bundle.run(&mut executor, job, &places[own.clone()]),
            // The sender runs a later release.
            Err(error) => bundle.refuse(error),
        }
    }
    node.health.forwarded_requests.fetch_add(bundle.jobs_done, Relaxed);
    Some(bundle)
}
