//! Asking every node the same question. Each is reached through a partition that it leads, and answers in JSON.

use std::collections::BTreeMap;

use epsilon_commands::{CommandError, INTERNAL};
use epsilon_control::warmup::Preparation;
use epsilon_resp::{OwnedRequest, Protocol, Reply, Request};
use serde::de::DeserializeOwned;
use serde_json::json;

use crate::client::Session;
use crate::execute::Job;
use crate::node::Node;
use crate::route::Wave;

pub const STATS: &[u8] = b"stats";
/// With a policy's name, or an empty one.
pub const HOT_KEYS: &[u8] = b"hotkeys";

/// Fails with some node's error reply. In a hand-off one node may answer twice, or not be asked.
pub async fn ask<T: DeserializeOwned>(session: &Session, question: &[&[u8]]) -> Result<Vec<T>, Vec<u8>> {
    let request = OwnedRequest::from_args([INTERNAL.survey.name.as_bytes()].iter().chain(question));
    let led: BTreeMap<_, _> = (session.node.map.load().assignments())
        .filter_map(|(partition, assignment)| Some((assignment.primary?.ordinal, partition)))
        .collect();
    let mut wave = Wave::default();
    led.into_values().for_each(|partition| wave.add(Job::new(&INTERNAL.survey, request.as_request(), 0), partition));
    wave.run(&session.node, session.worker, Protocol::Resp2).await;
    let decode = |reply: &[u8]| serde_json::from_slice(reply.strip_prefix(b"+")?).ok();
    wave.replies().map(|reply| decode(reply).ok_or_else(|| reply.to_vec())).collect()
}

/// The caller must hold no lock.
pub fn answer(node: &Node, request: Request<'_>, reply: &mut Reply) {
    let answer = match request.arg(1) {
        STATS => {
            let census = node.census();
            let usage = epsilon_control::report::Usage { hit_curve: node.hit_curve.lock().clone(), ..node.usage() };
            json!({
                "ordinal": node.id.ordinal,
                "primaryPartitions": census.primary_partitions,
                "replicaPartitions": census.replica_partitions,
                "replicationLagBytes": node.replication_progress().log_bytes,
                "connections": node.clients.count(),
                "commands": node.clients.total_commands(),
                "usage": usage,
            })
        }
        HOT_KEYS => {
            let name = String::from_utf8_lossy(request.get(2).unwrap_or_default());
            let warmup = node.configuration.load().rules.named(&name).and_then(|rule| rule.policy.warmup);
            let is_lasting = matches!(warmup, Some(Preparation::Hottest(_)));
            json!(if is_lasting { node.popularity.lasting(&name) } else { node.popularity.recent() })
        }
        question => return reply.error(CommandError::unknown_subcommand("epsilon.survey", question)),
    };
    reply.simple(&answer.to_string());
}
