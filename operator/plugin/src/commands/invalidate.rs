//! `invalidate`.

use std::ffi::OsString;
use std::time::Duration;

use anyhow::{Result, ensure};
use epsilon_crds::CachePolicy;
use kube::ResourceExt;
use serde::Serialize;

use super::{Which, database_number, key_text};
use crate::kubeconfig::duration;
use crate::namespace::Namespace;
use crate::node::Node;
use crate::screen::{Line, Screen, Tone, View, figures};

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    which: Which,
    #[command(flatten)]
    target: Target,
    /// The database of --key, --tag, --prefix or --pattern
    #[arg(short, long, value_name = "NUMBER", default_value_t = 0, value_parser = database_number())]
    #[arg(conflicts_with_all = ["policy", "all"])]
    database: u8,
    /// Why, for the audit log
    #[arg(long, value_name = "TEXT")]
    reason: Option<String>,
    /// What to wait for
    #[arg(long, default_value = "guaranteed")]
    propagation: Propagation,
    /// How long the nodes may take to confirm
    #[arg(long, value_name = "DURATION", default_value = "10s", value_parser = duration)]
    timeout: Duration,
    /// Also wait until the memory is free, and say how many keys went
    #[arg(long)]
    count: bool,
}

#[derive(clap::Args)]
#[group(required = true, multiple = false)]
struct Target {
    /// One key
    #[arg(long)]
    key: Option<OsString>,
    /// The keys with this tag
    #[arg(long)]
    tag: Option<OsString>,
    /// The keys that start with this
    #[arg(long)]
    prefix: Option<OsString>,
    /// The keys that match this glob
    #[arg(long, value_name = "GLOB")]
    pattern: Option<OsString>,
    /// The keys of this CachePolicy
    #[arg(long)]
    policy: Option<String>,
    /// Every key in every database
    #[arg(long)]
    all: bool,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Propagation {
    /// Fail unless every node confirms
    Guaranteed,
    /// Wait for every node, and say so if one did not confirm
    BestEffort,
    /// Do not wait
    Eventual,
}

#[derive(Serialize)]
struct Invalidation {
    by: &'static str,
    value: Option<String>,
    state: String,
    count: Option<u64>,
}

impl Target {
    fn into_words(self) -> (&'static str, Option<Vec<u8>>) {
        let policy = self.policy.map(OsString::from);
        [("key", self.key), ("tag", self.tag), ("prefix", self.prefix), ("pattern", self.pattern), ("policy", policy)]
            .into_iter()
            .find_map(|(by, value)| Some((by, Some(value?.into_encoded_bytes()))))
            .unwrap_or(("all", None))
    }
}

pub async fn run(options: Options, namespace: &Namespace, screen: &mut Screen) -> Result<()> {
    // That is what a script with an unset variable sends.
    ensure!(options.target.prefix.as_ref().is_none_or(|it| !it.is_empty()), "--prefix is empty; --all drops every key");
    let cache = match (&options.which.cache, &options.target.policy) {
        (named, Some(policy)) => {
            let owner = namespace.get::<CachePolicy>(policy).await?.spec.cluster;
            ensure!(named.as_ref().is_none_or(|named| *named == owner), "the policy {policy} belongs to {owner}");
            namespace.get(&owner).await?
        }
        (_, None) => options.which.find(namespace).await?,
    };
    let (by, value) = options.target.into_words();
    let propagation = match options.propagation {
        Propagation::Guaranteed => "guaranteed",
        Propagation::BestEffort => "besteffort",
        Propagation::Eventual => "eventual",
    };
    let mut command = redis::cmd("EPSILON.INVALIDATE");
    command.arg(by).arg(&value).arg(options.reason.as_ref().map(|reason| ("REASON", reason)));
    command.arg(("SOURCE", "kubectl")).arg(("PROPAGATION", propagation));
    command.arg(("TIMEOUT", options.timeout.as_millis().to_string())).arg(options.count.then_some("COUNT"));

    let mut node = Node::connect(namespace, &cache).await?;
    node.select(options.database).await?;
    let unsure = |error: anyhow::Error| error.context(format!("{} may still hold the keys", cache.name_any()));
    let mut reply = node.fields(&command).await.map_err(unsure)?;
    let (state, count) = (reply.require("state")?, reply.take("count")?);
    screen.show(&Invalidation { by, value: value.map(key_text), state, count })
}

impl View for Invalidation {
    fn lines(&self) -> Vec<Line> {
        let (tone, mark, assurance) = match &*self.state {
            "confirmed" => (Tone::Good, "✓", "confirmed by every node"),
            "partial" => (Tone::Busy, "!", "not every node has confirmed"),
            other => (Tone::Busy, "→", other),
        };
        let what = match &self.value {
            Some(value) => Line::from(format!("the {} ", self.by)).and(Tone::Strong, value),
            None => Line::of(Tone::Strong, "every key"),
        };
        let parts = [
            Some(Line::of(tone, mark).and(Tone::Plain, " Invalidated ").then(what)),
            self.count.map(|count| figures::plural(count, "key").into()),
            Some(Line::of(tone, assurance)),
        ];
        vec![Line::joined(parts.into_iter().flatten())]
    }
}
