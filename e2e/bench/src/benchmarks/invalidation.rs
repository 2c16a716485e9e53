//! How long keys outlive an event, and the invalidation of their prefix. These are times on the clock.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use epsilon_control::Policy;
use epsilon_control::events::{EventRule, EventSource, RuleTarget, Transport};
use epsilon_control::message::{Password, Settings};
use redis::{Commands, Connection, Value};

use super::{Run, SET, milliseconds};
use crate::cluster::Cluster;
use crate::contender::{Contender, Product};
use crate::load::percentile;
use crate::protocol::key;
use crate::rounds::{Samples, alternate};
use crate::server::{Membership, PATIENCE, Server, Setup, entries};
use crate::table::{Table, Target};
use crate::webhook;

const NODES: u16 = 3;
const EVENTS_IN_A_ROUND: usize = 200;
const SOURCE: &str = "bench";
const SECRET: &str = "the benchmark's signing key";

pub fn delays(run: &Run, epsilon: &Contender) -> Result<Table> {
    let (event, [gone, reclaimed]) = (event_to_gone(run, epsilon)?, prefix_to_gone(run, epsilon)?);
    let mut table = Table::new("Invalidation", [Product::Epsilon.name()]);
    table.caption(format!(
        "An event is a signed webhook to one of {NODES} nodes that share a core and keep two copies, timed from \
         connecting until a GET has missed on each. The prefix is on one node."
    ));
    table.row("Event to gone, p99 in ms", vec![event], Target::AtMost(100.0));
    table.row(format!("A prefix of {} keys, until a GET misses, in ms", run.keys), gone, Target::AtMost(50.0));
    table.row("The same, until their memory is reclaimed, in ms", reclaimed, Target::None);
    Ok(table)
}

fn event_to_gone(run: &Run, epsilon: &Contender) -> Result<Samples> {
    let mut policy = Policy { name: "products".to_owned(), prefixes: vec!["p:".to_owned()], ..Policy::default() };
    let (source, template) = (SOURCE.to_owned(), "p:$(sku)".to_owned());
    policy.invalidation.rules.push(EventRule { source, matches: [].into(), target: RuleTarget::Key, template });
    let transport = Transport::Webhook { signing_keys: vec![Password(SECRET.to_owned())] };
    let events = vec![EventSource { name: SOURCE.to_owned(), transport }];
    let settings = Settings { policies: vec![policy], events, ..Settings::default() };
    let start = |membership: Membership| run.start(epsilon, Setup { membership: Some(membership), ..Setup::default() });
    let Cluster { nodes, .. } = &Cluster::start(NODES, settings, start)?;
    let mut clients = nodes.iter().map(Server::client).collect::<Result<Vec<_>>>()?;
    let mut skus = 0..;
    let [mut p99_ms] = alternate(run.rounds, &[()], |()| {
        let time = |sku: usize| time_event(&nodes[sku % nodes.len()], &mut clients, sku);
        let mut times = skus.by_ref().take(EVENTS_IN_A_ROUND).map(time).collect::<Result<Vec<_>>>()?;
        times.sort_unstable();
        Ok([milliseconds(percentile(&times, 0.99))])
    })?;
    Ok(p99_ms.remove(0))
}

fn time_event(node: &Server, clients: &mut [Connection], sku: usize) -> Result<Duration> {
    let (key, body) = (format!("p:{sku}"), format!(r#"{{"sku": {sku}}}"#));
    clients[0].set::<_, _, ()>(&key, "old")?;
    let start = Instant::now();
    webhook::deliver(node.http_address, SOURCE, SECRET, &body)?;
    for client in clients {
        ensure!(client.get::<_, Value>(&key)? == Value::Nil, "{key} has outlived its event");
    }
    let time = start.elapsed();
    // Keeps under the source's rate limit.
    std::thread::sleep(Duration::from_millis(1));
    Ok(time)
}

fn prefix_to_gone(run: &Run, epsilon: &Contender) -> Result<[Vec<Samples>; 2]> {
    alternate(run.rounds, &[run.start(epsilon, Setup::default())?], |server| {
        SET.sweep(server, 0..run.keys)?;
        let (mut reader, mut remover) = (server.client()?, server.client()?);
        let start = Instant::now();
        // COUNT is answered once the memory is reclaimed.
        let reclaim = std::thread::spawn(move || {
            let reply =
                redis::cmd("EPSILON.INVALIDATE").arg(&["PREFIX", "p", "COUNT", "TIMEOUT", "25000"]).query(&mut remover);
            reply.map(|reply: HashMap<String, String>| (reply, start.elapsed()))
        });
        let mut misses = || anyhow::Ok(reader.get::<_, Value>(&key(fastrand::u64(..run.keys)))? == Value::Nil);
        while !misses()? {
            ensure!(start.elapsed() < PATIENCE, "the keys have outlived their invalidation");
        }
        let gone = start.elapsed();
        for _ in 0..100 {
            ensure!(misses()?, "one key was gone while another was not");
        }
        let (reply, reclaimed) = reclaim.join().map_err(|_| anyhow!("the invalidating thread panicked"))??;
        ensure!(reply.get("count") == Some(&run.keys.to_string()) && entries(&mut reader)? == 0, "it said {reply:?}");
        Ok([gone, reclaimed].map(milliseconds))
    })
}
