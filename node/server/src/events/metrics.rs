//! The sources' figures, as metrics.

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;

use super::Figures;
use crate::node::Node;

type Labels = [(&'static str, String); 1];
type Figure = fn(&Figures) -> u64;

const COUNTERS: [(&str, &str, Figure); 8] = [
    ("events_received", "Events that this node took up", |source| source.received),
    ("events_applied", "Events whose keys were removed", |source| source.applied),
    ("events_ignored", "Events that no rule matched", |source| source.ignored),
    ("events_duplicate", "Events that had been applied before", |source| source.duplicate),
    ("events_bad", "Events that were malformed, or lacked a field that a rule needs", |source| source.bad),
    ("events_refused", "Webhooks that were not signed well, too large or too many", |source| source.refused),
    ("events_overflowed", "Events that were lost for lack of room to wait in", |source| source.overflowed),
    ("events_unconfirmed", "Attempts at an event whose invalidation was not confirmed", |source| source.unconfirmed),
];

pub fn register_metrics(node: &Node, registry: &mut Registry) {
    let sources: Vec<(Labels, _)> =
        node.events.figures().into_iter().map(|(name, figures)| ([("source", name)], figures)).collect();
    if sources.is_empty() {
        return;
    }
    for (name, help, figure) in COUNTERS {
        let family = Family::<Labels, Counter>::default();
        sources.iter().for_each(|(labels, source)| _ = family.get_or_create(labels).inc_by(figure(source)));
        registry.register(name, help, family);
    }
    let connected = Family::<Labels, Gauge>::default();
    sources.iter().for_each(|(labels, source)| _ = connected.get_or_create(labels).set(source.connected.into()));
    registry.register("events_connected", "1 while this node hears the broker, or has the webhook's key", connected);
}
