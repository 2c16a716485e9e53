//! The sources' figures, as metrics.

use epsilon_events::{DELAY_BOUNDS, Figures};
use epsilon_metrics::{ConstHistogram, Table};
use prometheus_client::registry::Registry;

use crate::node::Node;

pub fn register_metrics(node: &Node, registry: &mut Registry) {
    let sources = node.events.figures(&node.configuration.load().settings);
    Table::new(registry, sources.into_iter().map(|(name, figures)| (vec![("source", name)], figures)))
        .counter("events_received", "Events that this node took up", |it| it.received)
        .counter("events_applied", "Events whose keys were removed", |it| it.applied)
        .counter("events_ignored", "Events that no rule matched", |it| it.ignored)
        .counter("events_duplicate", "Events that had been applied before", |it| it.duplicate)
        .counter("events_bad", "Events that were malformed, or lacked a field that a rule needs", |it| it.bad)
        .counter("events_refused", "Webhooks that were not signed well, too large or too many", |it| it.refused)
        .counter("events_overflowed", "Events that were lost for lack of room to wait in", |it| it.overflowed)
        .counter("events_unconfirmed", "Attempts at an event whose invalidation was not confirmed", |it| it.unconfirmed)
        .gauge("events_connected", "1 while this node hears the broker, or has the webhook's key", |it| {
            it.connected.into()
        })
        .column("events_delay_seconds", "From an event's arrival until its keys were gone", delays);
}

fn delays(Figures { delays, .. }: &Figures) -> ConstHistogram {
    let buckets = DELAY_BOUNDS.iter().map(|bound| bound.as_secs_f64()).zip(delays.buckets).collect();
    ConstHistogram { sum: delays.sum.as_secs_f64(), count: delays.count, buckets }
}
