//! `explain`: where one key lives, and by which rules.

use std::ffi::OsString;

use anyhow::Result;
use kube::ResourceExt;
use serde::Serialize;

use super::{Which, database_number, key_text, policy_name};
use crate::namespace::Namespace;
use crate::node::Node;
use crate::screen::{Line, Screen, Tone, View, figures};

#[derive(clap::Args)]
#[command(allow_missing_positional = true)]
pub struct Options {
    #[command(flatten)]
    which: Which,
    /// The key, which need not exist
    key: OsString,
    /// The key's database
    #[arg(short, long, value_name = "NUMBER", default_value_t = 0, value_parser = database_number())]
    database: u8,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Explanation {
    key: String,
    database: u8,
    policy: Option<String>,
    mode: Option<String>,
    slot: u16,
    partition: u16,
    primary: Option<Owner>,
    replicas: Vec<Owner>,
    /// Those of the policy.
    tiers: Vec<String>,
    /// Those that hold the key now.
    held: Vec<String>,
    /// `None` if the key is not in the cache.
    r#type: Option<String>,
    /// Why it is not, such as `evicted`.
    reason: Option<String>,
    bytes: Option<u64>,
    /// Negative once the value is stale.
    ttl_ms: Option<i64>,
    tags: Vec<String>,
}

#[derive(Serialize)]
struct Owner {
    pod: String,
    zone: Option<String>,
}

pub async fn run(options: Options, namespace: &Namespace, screen: &mut Screen) -> Result<()> {
    let cache = options.which.find(namespace).await?;
    let (key, mut node) = (options.key.into_encoded_bytes(), Node::connect(namespace, &cache).await?);
    node.select(options.database).await?;
    let mut reply = node.fields(redis::cmd("EPSILON.EXPLAIN").arg(&key)).await?;
    let owner = |ordinal: u16| {
        let pod = format!("{}-{ordinal}", cache.name_any());
        let reported = cache.status.iter().flat_map(|status| &status.nodes).find(|node| node.name == pod);
        Owner { zone: reported.and_then(|node| node.zone.clone()), pod }
    };
    screen.show(&Explanation {
        key: key_text(key),
        database: options.database,
        policy: reply.take("policy")?.and_then(policy_name),
        mode: reply.take("mode")?,
        slot: reply.require("slot")?,
        partition: reply.require("partition")?,
        primary: reply.take("primary")?.map(owner),
        replicas: reply.take::<Vec<_>>("replicas")?.into_iter().flatten().map(owner).collect(),
        tiers: reply.take("tiers")?.unwrap_or_default(),
        held: reply.take("held")?.unwrap_or_default(),
        r#type: reply.take("type")?,
        reason: reply.take("reason")?,
        bytes: reply.take("bytes")?,
        ttl_ms: reply.take("ttl")?,
        tags: reply.take::<Vec<_>>("tags")?.into_iter().flatten().map(key_text).collect(),
    })
}

impl Owner {
    fn line(&self) -> Line {
        let zone = self.zone.as_ref().map(|zone| format!(" in {zone}")).unwrap_or_default();
        Line::from(&self.pod).and(Tone::Faint, zone)
    }
}

impl Explanation {
    fn tiers(&self) -> Line {
        let tier = |tier: &String| match self.held.contains(tier) {
            true => Line::of(Tone::Good, format!("● {tier}  ")),
            false => Line::of(Tone::Faint, format!("○ {tier}  ")),
        };
        // A key stays where it was for a while after its policy has changed.
        let left_over = self.held.iter().filter(|tier| !self.tiers.contains(tier));
        self.tiers.iter().chain(left_over).map(tier).fold(Line::default(), Line::then)
    }

    fn ttl(&self) -> Line {
        match self.ttl_ms.map(|ttl_ms| (ttl_ms < 0, figures::duration(ttl_ms.unsigned_abs()))) {
            None => Line::of(Tone::Faint, "none"),
            Some((false, left)) => left.into(),
            Some((true, over)) => Line::of(Tone::Busy, format!("stale for {over}")),
        }
    }
}

impl View for Explanation {
    fn lines(&self) -> Vec<Line> {
        let none = || Line::of(Tone::Faint, "none");
        let presence = match (&self.r#type, self.bytes.map(figures::size)) {
            (Some(kind), Some(size)) => Line::of(Tone::Good, format!("  ● a {kind} of {size}")),
            (Some(kind), None) => Line::of(Tone::Good, format!("  ● a {kind}")),
            (None, _) => {
                let reason = self.reason.as_ref().filter(|reason| !["absent", "unknown"].contains(&reason.as_str()));
                Line::joined([Line::of(Tone::Busy, "  ○ not in the cache")].into_iter().chain(reason.map(Line::from)))
            }
        };
        let policy = self.policy.as_ref().map_or_else(none, |name| Line::of(Tone::Accent, name));
        let unusual_mode = self.mode.as_ref().filter(|mode| !mode.eq_ignore_ascii_case("Enabled"));
        let place = Line::from(self.partition.to_string()).and(Tone::Faint, format!(" (slot {})", self.slot));
        let rows = [
            (
                "Policy",
                Some(Line::joined([policy].into_iter().chain(unusual_mode.map(|mode| Line::of(Tone::Busy, mode))))),
            ),
            ("TTL", self.r#type.as_ref().map(|_| self.ttl())),
            ("Tiers", Some(self.tiers())),
            ("Tags", (!self.tags.is_empty()).then(|| Line::joined(self.tags.iter().map(Line::from)))),
            ("Partition", Some(place)),
            ("Primary", Some(self.primary.as_ref().map_or_else(none, Owner::line))),
            (
                "Replicas",
                Some(if self.replicas.is_empty() {
                    none()
                } else {
                    Line::joined(self.replicas.iter().map(Owner::line))
                }),
            ),
        ];
        let row = |(label, value): (_, Option<_>)| Some(Line::of(Tone::Faint, format!("{label:<12}")).then(value?));
        let title = Line::of(Tone::Strong, &self.key).then(presence);
        [title, Line::default()].into_iter().chain(rows.into_iter().filter_map(row)).collect()
    }
}
