//! The example shop as it opens: how many reads hit and how many reach the backend, with and without its warm-up.
//!
//! The traffic is made up, from a seed. It stands for three minutes, in which nothing expires or is refreshed. The TTLs
//! are lifted so that the same holds on a machine that takes longer, and so these are counts and not speeds.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};
use epsilon_control::events::{EventSource, Transport};
use epsilon_control::message::Settings;
use epsilon_crds::manifest::{self, Checked};
use redis::Connection;

use super::Run;
use crate::backend::Backend;
use crate::cluster::Cluster;
use crate::contender::{Contender, Product};
use crate::rounds::Samples;
use crate::server::{Membership, Server, Setup};
use crate::table::{Table, Target};
use crate::webhook;

const MANIFESTS: [&str; 3] = [
    include_str!("../../../../manifests/examples/shop/cluster.yaml"),
    include_str!("../../../../manifests/examples/shop/policies.yaml"),
    include_str!("../../../../manifests/examples/shop/secret.yaml"),
];
const NODES: u16 = 3;
const PRODUCTS: usize = 5000;
const PROMOTIONS: usize = 20;
const VIEWS: usize = 10_000;
const FIRST_VIEWS: usize = 1000;
const VIEWS_FOR_A_CHANGE: usize = 100;
const VIEWS_FOR_A_PROMOTION: usize = 2000;
/// What a product's page reads, by the prefix of the key. The backend has each under the plural.
const PAGE: [&str; 5] = ["product", "price", "review", "recommendation", "promotion"];

struct Shop<'a> {
    nodes: &'a [Server],
    backend: Backend,
    source: &'a str,
    signing_key: &'a str,
    views: usize,
}

/// The calls to the backend so far.
#[derive(Clone, Copy)]
struct Calls {
    all: u64,
    products: u64,
    prices: u64,
}

pub fn opening(run: &Run, epsilon: &Contender) -> Result<Table> {
    let (backend, file) = (Backend::start()?, tempfile::Builder::new().suffix(".yaml").tempfile()?);
    fs::write(&file, MANIFESTS.join("---\n").replace("http://backend/", &format!("http://{}/", backend.address)))?;
    let Checked { findings, mut policies, settings, .. } = manifest::load(&[file.path()]);
    ensure!(findings.is_empty(), "the example is not valid: {findings:?}");
    policies.iter_mut().for_each(|policy| policy.ttl = Default::default());
    let [EventSource { name: source, transport: Transport::Webhook { signing_keys } }] = &settings.events[..] else {
        bail!("the example must have one source of events, a webhook");
    };
    let signing_key = &signing_keys.first().context("the example's webhook has no key")?.0;
    let start = |membership: Membership| run.start(epsilon, Setup { membership: Some(membership), ..Setup::default() });
    let Cluster { nodes, .. } = &Cluster::start(NODES, Settings { policies, ..settings.clone() }, start)?;
    let shop = Shop { nodes, backend, source, signing_key, views: VIEWS.min(run.keys as usize / 10) };

    // The warm-up must know yesterday's traffic and nothing of today's, so the day with it comes first.
    let (yesterday, today) = (1, 2);
    shop.day(yesterday, || Ok(()))?;
    let warm = shop.day(today, || warm_up(epsilon, file.path(), &nodes[0]))?;
    let cold = shop.day(today, || Ok(()))?;

    let mut table = Table::new("The example shop", [Product::Epsilon.name(), "with warm-up"]);
    table.caption(format!(
        "{} views of {PRODUCTS} products, by Zipf's law, on {NODES} nodes that start empty. A view is {} reads, of \
         which the price is never cached. Every value is checked against the backend's.",
        shop.views,
        PAGE.len()
    ));
    let rows = [
        (format!("Hit ratio of products in the first {FIRST_VIEWS} views, %"), Target::None),
        ("Hit ratio of all that may be cached, %".to_owned(), Target::AtLeast(70.0)),
        ("Calls to the backend, those of the warm-up too".to_owned(), Target::None),
        ("Calls saved, % of all reads".to_owned(), Target::None),
    ];
    for ((label, target), figures) in rows.into_iter().zip(cold.into_iter().zip(warm)) {
        table.row(label, <[f64; 2]>::from(figures).map(Samples::single).into(), target);
    }
    Ok(table)
}

fn warm_up(epsilon: &Contender, manifests: &Path, node: &Server) -> Result<()> {
    let mut command = Command::new(&epsilon.program);
    command.env_clear().args(["warm", "--url", &format!("redis://{}", node.address), "--policy"]).arg(manifests);
    let output = command.output()?;
    ensure!(output.status.success(), "the warm-up failed: {}", String::from_utf8_lossy(&output.stderr));
    Ok(())
}

impl Shop<'_> {
    /// Gives the figures in the order of the table's rows.
    fn day(&self, seed: u64, prepare: impl FnOnce() -> Result<()>) -> Result<[f64; 4]> {
        let mut clients = self.nodes.iter().map(Server::client).collect::<Result<Vec<_>>>()?;
        // Everything has expired overnight.
        redis::cmd("EPSILON.INVALIDATE").arg(&["ALL", "TIMEOUT", "25000"]).exec(&mut clients[0])?;
        let at_night = self.calls();
        prepare()?;
        let (at_opening, mut random, popularity) = (self.calls(), fastrand::Rng::with_seed(seed), zipf());
        let mut early = at_opening;
        for view in 1..=self.views {
            let draw = random.f64() * popularity[PRODUCTS - 1];
            let sku = popularity.partition_point(|&sum| sum < draw);
            self.view(&mut clients[view % usize::from(NODES)], sku)?;
            if view == FIRST_VIEWS {
                early = self.calls();
            }
            if view.is_multiple_of(VIEWS_FOR_A_CHANGE) {
                let (kind, event) = [("product", "product_updated"), ("review", "review_posted")][random.usize(..2)];
                self.backend.change(&path(kind, sku));
                self.announce(event, sku)?;
            }
            if view.is_multiple_of(VIEWS_FOR_A_PROMOTION) {
                (0..PROMOTIONS).for_each(|id| self.backend.change(&path("promotion", id)));
                self.announce("promotion_changed", sku)?;
            }
        }
        let (end, reads) = (self.calls(), self.views * PAGE.len());
        let spared_percent = |calls: u64, reads: usize| 100.0 - 100.0 * calls as f64 / reads as f64;
        Ok([
            spared_percent(early.products - at_opening.products, FIRST_VIEWS),
            spared_percent((end.all - end.prices) - (at_opening.all - at_opening.prices), reads - self.views),
            (end.all - at_night.all) as f64,
            spared_percent(end.all - at_night.all, reads),
        ])
    }

    fn view(&self, client: &mut Connection, sku: usize) -> Result<()> {
        let reads = PAGE.map(|kind| (kind, if kind == "promotion" { sku % PROMOTIONS } else { sku }));
        let mut pipeline = redis::pipe();
        reads.iter().for_each(|(kind, id)| _ = pipeline.get(format!("{kind}:{id}")));
        let values: Vec<String> = pipeline.query(client)?;
        let expected = reads.map(|(kind, id)| self.backend.body(&path(kind, id)));
        ensure!(values == expected, "the cache gave {values:?}, but the backend has {expected:?}");
        Ok(())
    }

    fn announce(&self, event: &str, sku: usize) -> Result<()> {
        let body = format!(r#"{{"event": "{event}", "sku": {sku}}}"#);
        webhook::deliver(self.nodes[0].http_address, self.source, self.signing_key, &body)
    }

    fn calls(&self) -> Calls {
        let [all, products, prices] = ["/", "/products/", "/prices/"].map(|prefix| self.backend.calls(prefix));
        Calls { all, products, prices }
    }
}

fn path(kind: &str, id: usize) -> String {
    format!("/{kind}s/{id}")
}

/// Running sums of the products' weights. That of the nth is 1/n.
fn zipf() -> Vec<f64> {
    let add = |sum: &mut f64, rank: usize| {
        *sum += 1.0 / rank as f64;
        Some(*sum)
    };
    (1..=PRODUCTS).scan(0.0, add).collect()
}
